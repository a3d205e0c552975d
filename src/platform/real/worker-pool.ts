import { availableParallelism } from "node:os";
import type { Piscina } from "piscina";
import type { Task, WorkerPool } from "../platform.js";
import type { Job } from "./worker.js";

const MAX_THREADS = 4;
const IDLE_THREAD_LIFE_MS = 60_000;

/** Threads start with the first task and end when they have had none for a while. Idle ones hold no process open. */
export class RealWorkerPool implements WorkerPool {
  private pool?: Promise<Piscina>;
  private isClosed = false;

  async run<Input, Output>(
    task: Task<Input, Output>,
    input: Input,
    transfer: readonly ArrayBuffer[] = [],
  ): Promise<Output> {
    // A thread cannot load TypeScript, which is what a test runner gives us.
    if (this.isClosed || task.module.endsWith(".ts") || import.meta.url.endsWith(".ts")) return task.run(input);
    this.pool ??= this.start();
    const job: Job = { module: task.module, name: task.name, input };
    // Piscina's type for a transfer list does not resolve without the DOM's types.
    return (await this.pool).run(job, { transferList: [...transfer] as never });
  }

  /** Waits for the tasks that are running. */
  async close(): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    await (await this.pool)?.close();
  }

  private async start(): Promise<Piscina> {
    const { Piscina } = await import("piscina");
    return new Piscina({
      filename: new URL("./worker.js", import.meta.url).href,
      minThreads: 0,
      maxThreads: Math.max(1, Math.min(MAX_THREADS, availableParallelism() - 1)),
      idleTimeout: IDLE_THREAD_LIFE_MS,
      recordTiming: false,
      execArgv: [],
    });
  }
}
