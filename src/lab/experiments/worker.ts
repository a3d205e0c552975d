import { parentPort } from "node:worker_threads";
import { type Job, runBatch } from "./batch.js";
import type { Result } from "./experiment.js";

export default function run(job: Job): Promise<Result<object>[]> {
  return runBatch(job, (step) => parentPort?.postMessage(step));
}
