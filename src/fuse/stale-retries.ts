const MAX_THREADS = 4096;

/**
 * After `ESTALE` the kernel resolves the path afresh and repeats the system call, but only once. This remembers which
 * threads have used up that retry. A thread that is wrongly taken to be retrying is still served correctly.
 */
export class StaleRetries {
  private readonly threads = new Set<number>();

  note(thread: number): void {
    this.threads.delete(thread);
    this.threads.add(thread);
    if (this.threads.size <= MAX_THREADS) return;
    const [oldest = thread] = this.threads;
    this.threads.delete(oldest);
  }

  /** Whether `ESTALE` could now reach the program. Threads of other process namespaces cannot be told apart. */
  take(thread: number): boolean {
    return this.threads.delete(thread) || thread === 0;
  }
}
