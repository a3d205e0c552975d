import { messageOf, SetupError } from "../../protocol/errors.js";
import { EXPERIMENTS } from "./catalogue.js";
import type { ExperimentName } from "./choices.js";
import type { Batch, Experiment, Result } from "./experiment.js";
import { type Cell, describeCell } from "./plan.js";

export interface Job extends Batch {
  readonly name: ExperimentName;
  readonly cells: readonly Cell[];
}

/** A cell has begun, or without one, a cell has ended. */
export interface Step {
  readonly began?: Cell;
}

export async function runBatch(job: Job, onStep: (step: Step) => void): Promise<Result<object>[]> {
  const experiment: Experiment = EXPERIMENTS[job.name];
  const results: Result<object>[] = [];
  onStep({ began: job.cells[0] });
  try {
    await experiment.setUp(job, async (measure) => {
      for (const cell of job.cells) {
        onStep({ began: cell });
        results.push({ ...cell, ...(await measure(cell)) });
        onStep({});
      }
    });
  } catch (error) {
    const cell = job.cells[results.length];
    if (error instanceof SetupError || !cell) throw error;
    throw new Error(`${describeCell(cell)}: ${messageOf(error)}`, { cause: error });
  }
  return results;
}
