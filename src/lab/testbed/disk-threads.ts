/**
 * A call on a network file system can block for minutes. In libuv's pool, whose size is fixed before a program runs, four
 * such calls would hold up all others. So each call has a thread to itself, from a pool that grows.
 */
import { isMainThread, Worker } from "node:worker_threads";
import { type Answer, builtScript, resultOf } from "../child.js";
import type { DiskCalls } from "./disk-thread.js";

const MAX_THREADS = 512;

interface Job {
  readonly name: keyof DiskCalls;
  readonly parameters: readonly unknown[];
  readonly resolve: (answer: Answer) => void;
}

/** Idle threads hold no process open. */
class DiskThreads {
  private readonly idle: ((job: Job) => void)[] = [];
  private readonly queue: Job[] = [];
  private readonly starting = new Set<Promise<void>>();
  private count = 0;

  /** Starts threads ahead of need, so that their start is not measured as a slow call. */
  async reserve(count: number): Promise<void> {
    while (this.count < Math.min(count, MAX_THREADS)) this.start();
    await Promise.all(this.starting);
  }

  /** Takes over the memory of any bytes among `parameters`. */
  async call<Name extends keyof DiskCalls>(
    name: Name,
    ...parameters: Parameters<DiskCalls[Name]>
  ): Promise<ReturnType<DiskCalls[Name]>> {
    const answer = await new Promise<Answer>((resolve) => {
      const give = this.idle.pop();
      if (give) return give({ name, parameters, resolve });
      this.queue.push({ name, parameters, resolve });
      if (this.starting.size < this.queue.length && this.count < MAX_THREADS) this.start();
    });
    return resultOf(answer) as ReturnType<DiskCalls[Name]>;
  }

  private start(): void {
    // Node ignores `trackUnmanagedFds: false` in a worker's workers. They would close others' descriptors as they end.
    if (!isMainThread) throw new Error("Disk threads can be started only from a process's main thread.");
    this.count++;
    // A descriptor that one thread opens is used and closed by others.
    const worker = new Worker(builtScript("testbed/disk-thread.js"), { trackUnmanagedFds: false, execArgv: [] });
    let current: Job | undefined;
    const give = (job: Job): void => {
      current = job;
      worker.ref();
      const memory = job.parameters.flatMap((value) => (value instanceof Uint8Array ? [value.buffer] : []));
      worker.postMessage([job.name, job.parameters], memory as ArrayBuffer[]);
    };
    const started = new Promise<void>((resolve) => {
      worker.once("message", () => {
        this.starting.delete(started);
        resolve();
      });
    });
    this.starting.add(started);
    worker.on("message", (answer: Answer) => {
      current?.resolve(answer);
      const next = this.queue.shift();
      if (next) return give(next);
      worker.unref();
      this.idle.push(give);
    });
  }
}

export const diskThreads = new DiskThreads();
