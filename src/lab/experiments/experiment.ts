/** An experiment is a grid of cells, a way to measure one, and a way to present them all. */
import type { Settings } from "../../cachemgr/index.js";
import type { Section } from "../report/report.js";
import { runTestbed, type TestbedOptions } from "../testbed/index.js";
import { Site } from "../workloads/program.js";
import type { OptionalChoice, Part } from "./choices.js";
import type { Cell, Plan } from "./plan.js";

export type Result<Measures> = Cell & Measures;
export type Measure<Measures> = (cell: Cell) => Promise<Measures>;

/** Cells of one case, which are measured in turn after one set-up. */
export interface Batch {
  readonly case: string;
  /** The same in all their configurations. */
  readonly compression: boolean;
  readonly plan: Plan;
  readonly testbed: TestbedOptions;
}

export interface Experiment<Measures extends object = object> {
  readonly title: string;
  readonly cases: readonly string[];
  readonly configurations: Readonly<Record<string, Settings>>;
  readonly takes: readonly OptionalChoice[];
  /** The cells that are run unless others are chosen: few enough to simulate in well under a minute. */
  readonly part?: Part;
  /** How many simulated cells share a set-up, which can cost more than they do. */
  readonly batchSize: number;
  /** Its real cells load the machine, so they run one at a time unless the user says otherwise. */
  readonly runsAlone?: boolean;
  /** It has no testbed, and so nothing for `tc` to stand between. */
  readonly isOneProcess?: boolean;
  /** Leaves cells out of the grid. */
  includes?(cell: Cell, plan: Plan): boolean;
  /** Sets up, lets `use` measure cells, and cleans up. */
  setUp(batch: Batch, use: (measure: Measure<Measures>) => Promise<void>): Promise<void>;
  /** Roughly, on real mounts, without the set-up. Not asked about a link that the user has described. */
  expectedSeconds(cell: Cell, plan: Plan): number;
  method(plan: Plan): [string, string][];
  sections(results: readonly Result<Measures>[], plan: Plan): Section[];
}

/** The `setUp` of an experiment that needs a server and clients. */
export function onSite<Measures extends object>(
  prepare: (site: Site, batch: Batch) => Promise<Measure<Measures>>,
): Experiment<Measures>["setUp"] {
  return (batch, use) =>
    runTestbed(batch.testbed, async (testbed) => use(await prepare(new Site(testbed, batch.compression), batch)));
}

/** An entry of a table whose keys a plan has been checked against. */
export function named<Value>(table: Readonly<Record<string, Value>>, name: string): Value {
  const value = table[name];
  if (value === undefined) throw new RangeError(`there is no ${name}`);
  return value;
}
