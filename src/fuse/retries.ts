const MAX_THREADS = 4096;

/**
 * The threads for which the kernel is about to try again, which it does once. After `ESTALE` it resolves the path afresh and
 * repeats the system call. After a lookup that contradicts its cache, it repeats the lookup.
 */
export class Retries {
  private readonly threads = new Set<number>();

  note(thread: number): void {
    this.threads.delete(thread);
    this.threads.add(thread);
    if (this.threads.size <= MAX_THREADS) return;
    const [oldest = thread] = this.threads;
    this.threads.delete(oldest);
  }

  /** Whether this may be the second try. Threads of other process namespaces cannot be told apart. */
  take(thread: number): boolean {
    return this.threads.delete(thread) || thread === 0;
  }
}
