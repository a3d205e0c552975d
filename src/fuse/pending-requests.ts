import type { Changed, Request } from "./request.js";

/** The requests whose handlers are running. */
export class PendingRequests {
  private readonly byUnique = new Map<number, Request>();
  /** Kept apart, since most end before the next begins, and a map that fills and empties is built anew each time. */
  private latest: Request | undefined;
  private readonly waiters = new Map<Request, { readonly ended: Promise<void>; readonly end: () => void }>();

  add(request: Request): void {
    if (this.latest !== undefined) this.byUnique.set(this.latest.unique, this.latest);
    this.latest = request;
  }

  remove(request: Request): void {
    if (this.latest === request) this.latest = undefined;
    else this.byUnique.delete(request.unique);
    if (this.waiters.size === 0) return;
    this.waiters.get(request)?.end();
    this.waiters.delete(request);
  }

  get(unique: number): Request | undefined {
    return this.latest?.unique === unique ? this.latest : this.byUnique.get(unique);
  }

  all(): Request[] {
    return this.latest === undefined ? [...this.byUnique.values()] : [...this.byUnique.values(), this.latest];
  }

  miss(changed: Changed): void {
    for (const request of this.all()) request.miss(changed);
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
