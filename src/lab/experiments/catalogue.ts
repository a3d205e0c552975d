import { andrew } from "./andrew.js";
import type { ExperimentName } from "./choices.js";
import { collab } from "./collab.js";
import type { Experiment } from "./experiment.js";
import { modeless } from "./modeless.js";
import { ntfs } from "./ntfs.js";
import { prefetch } from "./prefetch.js";
import { priorities } from "./priorities.js";
import { variable } from "./variable.js";

export const EXPERIMENTS = { modeless, priorities, ntfs, prefetch, variable, collab, andrew } as const satisfies Record<
  ExperimentName,
  Experiment
>;

export type ResultOf<Name extends ExperimentName> = Parameters<(typeof EXPERIMENTS)[Name]["sections"]>[0][number];
