import type { Task, WorkerPool } from "../platform.js";
import type { SimulatedProcess } from "./process.js";

/** Runs tasks in place, but clones and moves their data as a real thread would. */
export class SimulatedWorkerPool implements WorkerPool {
  constructor(private readonly process: SimulatedProcess) {}

  async run<Input, Output>(
    task: Task<Input, Output>,
    input: Input,
    transfer: readonly ArrayBuffer[] = [],
  ): Promise<Output> {
    const received = structuredClone(input, { transfer: [...transfer] });
    await this.process.wait(0);
    return structuredClone(task.run(received));
  }
}
