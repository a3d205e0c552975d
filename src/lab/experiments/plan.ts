import { SetupError } from "../../protocol/errors.js";
import { KB } from "../workloads/contents.js";
import { type Choices, DEFAULTS, DUPLEXES, type Duplex, type ExperimentName, OPTIONAL_CHOICES } from "./choices.js";
import type { Experiment } from "./experiment.js";

/** Choices, checked and with their defaults. Plain data, as are cells. */
export interface Plan extends Required<Omit<Choices, "all" | "duplex" | "link" | "readerLink">> {
  readonly seed: number;
  readonly duplexes: readonly Duplex[];
  readonly link?: string;
  readonly readerLink?: string;
}

export interface Cell {
  readonly case: string;
  readonly configuration: string;
  /** Both are `null` on a link that the user has described, and the rate where an experiment varies it. */
  readonly duplex: Duplex | null;
  readonly rateKBps: number | null;
  readonly clients?: number;
}

function narrow(name: string, flag: string, all: readonly string[], chosen: readonly string[] = all): string[] {
  const unknown = chosen.find((item) => !all.includes(item));
  if (unknown === undefined) return all.filter((item) => chosen.includes(item));
  throw new SetupError(`${flag}: ${name} has no ${JSON.stringify(unknown)}; choose among ${all.join(", ")}`);
}

function rising(numbers: readonly number[]): number[] {
  return [...new Set(numbers)].sort((a, b) => a - b);
}

export function makePlan(name: ExperimentName, experiment: Experiment, choices: Choices, seed: number): Plan {
  const stray = OPTIONAL_CHOICES.find((key) => choices[key] !== undefined && !experiment.takes.includes(key));
  if (stray) {
    const flag = stray.replace(/[A-Z]/, (letter) => `-${letter.toLowerCase()}`);
    throw new SetupError(`--${flag} does not apply to ${name}; leave it out`);
  }
  const part = (choices.all ? undefined : experiment.part) ?? {};
  const { cases = part.cases, duplex = part.duplex ?? "both" } = choices;
  const { rates = part.rates ?? DEFAULTS.rates, clients = part.clients ?? DEFAULTS.clients } = choices;
  return {
    seed,
    cases: narrow(name, "--cases", experiment.cases, cases),
    configurations: narrow(name, "--configurations", Object.keys(experiment.configurations), choices.configurations),
    rates: experiment.takes.includes("rates") && !choices.link ? rising(rates) : [],
    duplexes: choices.link ? [] : duplex === "both" ? DUPLEXES : [duplex],
    clients: experiment.takes.includes("clients") ? rising(clients) : [],
    roundTrip: choices.roundTrip ?? DEFAULTS.roundTrip,
    scale: choices.scale ?? DEFAULTS.scale,
    think: choices.think ?? DEFAULTS.think,
    readers: choices.readers ?? DEFAULTS.readers,
    writers: choices.writers ?? DEFAULTS.writers,
    link: choices.link,
    readerLink: choices.readerLink,
  };
}

/** What `whole` has and `plan` lacks, in words. */
export function leftOut(plan: Plan, whole: Plan): string[] {
  const missing = (of: (plan: Plan) => readonly (string | number)[], unit: string): string[] => {
    const items = of(whole).filter((item) => !of(plan).includes(item));
    return items.length > 0 ? [items.join(", ") + unit] : [];
  };
  return [
    ...missing(({ cases }) => cases, ""),
    ...missing(({ rates }) => rates, " KB/s"),
    ...missing(({ duplexes }) => duplexes, " duplex"),
    ...missing(({ clients }) => clients, " clients"),
  ];
}

function orOnly<Item, None>(items: readonly Item[], none: None): readonly (Item | None)[] {
  return items.length > 0 ? items : [none];
}

export function cellsOf(experiment: Experiment, plan: Plan): Cell[] {
  const cells: Cell[] = [];
  for (const name of plan.cases)
    for (const duplex of orOnly(plan.duplexes, null))
      for (const rateKBps of orOnly(plan.rates, null))
        for (const clients of orOnly(plan.clients, undefined))
          for (const configuration of plan.configurations)
            cells.push({ case: name, configuration, duplex, rateKBps, ...(clients && { clients }) });
  return cells.filter((cell) => experiment.includes?.(cell, plan) ?? true);
}

export function linkOf({ rateKBps, duplex }: Pick<Cell, "rateKBps" | "duplex">, plan: Plan): string {
  return plan.link ?? `${rateKBps}KB/s,${plan.roundTrip.toFixed(3)}ms${duplex === "half" ? ",half-duplex" : ""}`;
}

/** Roughly what a cell's link carries of files, once headers and acknowledgements are paid for. */
export function bytesPerSecondOf({ rateKBps }: Cell): number {
  return 0.9 * KB * (rateKBps ?? Number.NaN);
}

export function describeCell({ case: name, configuration, duplex, rateKBps, clients }: Cell): string {
  const parts = [name, configuration, rateKBps && `${rateKBps} KB/s`, duplex && `${duplex} duplex`];
  return [...parts, clients && `${clients} at once`].filter(Boolean).join(", ");
}
