import type { Changed, Request } from "./request.js";

/** The requests whose handlers are running. */
export class PendingRequests {
  private readonly byUnique = new Map<number, Request>();
  private readonly waiters = new Map<Request, { readonly ended: Promise<void>; readonly end: () => void }>();

  add(request: Request): void {
    this.byUnique.set(request.unique, request);
  }

  remove(request: Request): void {
    this.byUnique.delete(request.unique);
    if (this.waiters.size === 0) return;
    this.waiters.get(request)?.end();
    this.waiters.delete(request);
  }

  get(unique: number): Request | undefined {
    return this.byUnique.get(unique);
  }

  all(): Request[] {
    return [...this.byUnique.values()];
  }

  miss(changed: Changed): void {
    for (const request of this.byUnique.values()) request.miss(changed);
  }

  /** Those for which the kernel may be holding this directory's lock. */
  on(nodeId: number): Request[] {
    return this.all().filter((request) => request.nodeId === nodeId || request.otherNodeId === nodeId);
  }

  /** Resolves when all of these, which are pending now, have ended. */
  async ended(requests: readonly Request[]): Promise<void> {
    await Promise.all(requests.map((request) => this.endOf(request)));
  }

  private endOf(request: Request): Promise<void> {
    const waiter = this.waiters.get(request);
    if (waiter !== undefined) return waiter.ended;
    let end = (): void => {};
    const ended = new Promise<void>((resolve) => {
      end = resolve;
    });
    this.waiters.set(request, { ended, end });
    return ended;
  }
}
