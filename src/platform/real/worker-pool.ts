import { availableParallelism } from "node:os";
import type { Piscina } from "piscina";
import type { Task, WorkerPool } from "../platform.js";
import type { Job } from "./worker.js";

const MAX_THREADS = 4;
const IDLE_THREAD_LIFE_MS = 60_000;
/** A thread takes a tenth of a second to start. Meanwhile, tasks that move up to this much in all are done in place. */
const IN_PLACE_BYTES = 1024 * 1024;

/** Threads start with the first task and end when they have had none for a while. Idle ones hold no process open. */
export class RealWorkerPool implements WorkerPool {
  readonly threads = Math.max(1, Math.min(MAX_THREADS, availableParallelism() - 1));
  private pool?: Promise<Piscina>;
  /** Set once a thread has answered. */
  private answered?: Piscina;
  private inPlaceBytes = 0;
  private isClosed = false;

  async run<Input, Output>(
    task: Task<Input, Output>,
    input: Input,
    transfer: readonly ArrayBuffer[] = [],
  ): Promise<Output> {
    // A thread cannot load TypeScript, which is what a test runner gives us.
    if (this.isClosed || task.module.endsWith(".ts") || import.meta.url.endsWith(".ts")) return task.run(input);
    const bytes = transfer.reduce((sum, memory) => sum + memory.byteLength, 0);
    if (this.answered?.threads.length || bytes === 0 || this.inPlaceBytes + bytes > IN_PLACE_BYTES)
      return this.send({ module: task.module, name: task.name, input }, transfer);
    this.answered = undefined;
    // A thread that cannot start fails the first task that needs it.
    if (this.inPlaceBytes === 0) setImmediate(() => this.send({ module: task.module }, []).catch(() => {}));
    this.inPlaceBytes += bytes;
    return task.run(input);
  }

  /** Waits for the tasks that are running. */
  async close(): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    await (await this.pool)?.close();
  }

  private async send<Output>(job: Job, transfer: readonly ArrayBuffer[]): Promise<Output> {
    if (this.isClosed) throw new Error("the worker pool is closed");
    this.pool ??= this.start();
    const pool = await this.pool;
    // Piscina's type for a transfer list does not resolve without the DOM's types.
    const output: Output = await pool.run(job, { transferList: [...transfer] as never });
    this.answered = pool;
    this.inPlaceBytes = 0;
    return output;
  }

  private async start(): Promise<Piscina> {
    const { Piscina } = await import("piscina");
    return new Piscina({
      filename: new URL("./worker.js", import.meta.url).href,
      minThreads: 0,
      maxThreads: this.threads,
      idleTimeout: IDLE_THREAD_LIFE_MS,
      recordTiming: false,
      execArgv: [],
    });
  }
}
