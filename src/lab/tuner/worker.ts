/** One simulation, on a thread of the tuner's pool. */
import type { Settings } from "../../cachemgr/index.js";
import { type Measures, replayOnTestbed } from "../replay/index.js";
import { runTestbed } from "../testbed/index.js";
import type { Trace } from "../traces/index.js";

export interface Job {
  readonly trace: Trace;
  readonly settings: Settings;
  readonly link: string;
  readonly timeScale: number;
  readonly seed: number;
}

export default function simulate({ trace, seed, ...options }: Job): Promise<Measures> {
  return runTestbed({ kind: "simulated", seed }, (testbed) => replayOnTestbed(testbed, trace, options));
}
