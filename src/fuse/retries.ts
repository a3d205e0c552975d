import { setLatest } from "../platform/latest.js";

const MAX_THREADS = 4096;

/**
 * The threads for which the kernel is about to try again, which it does once. After `ESTALE` it resolves the path afresh and
 * repeats the system call. After a lookup that contradicts its cache, it repeats the lookup.
 */
export class Retries {
  private readonly threads = new Map<number, true>();

  note(thread: number): void {
    setLatest(this.threads, thread, true, MAX_THREADS);
  }

  /** Whether this may be the second try. Threads of other process namespaces cannot be told apart. */
  take(thread: number): boolean {
    return this.threads.delete(thread) || thread === 0;
  }
}
