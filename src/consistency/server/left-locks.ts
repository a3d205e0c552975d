import type { Clock, Timer } from "../../platform/clock.js";
import { LEASE_MS } from "../../protocol/limits.js";
import type { LockTable } from "./lock-table.js";
import type { Session } from "./session.js";

/** The locks of sessions that were cut short. Programs may still rely on them, until their device says otherwise or its lease ends. */
export class LeftLocks {
  private readonly timers = new Map<Session, Timer>();

  constructor(
    private readonly clock: Clock,
    private readonly table: LockTable,
  ) {}

  keep(session: Session): void {
    if (this.table.countOf(session) > 0)
      this.timers.set(
        session,
        this.clock.after(LEASE_MS, () => this.release(session)),
      );
  }

  releaseOf(device: number): void {
    for (const session of this.timers.keys()) if (session.device === device) this.release(session);
  }

  close(): void {
    for (const timer of this.timers.values()) timer.cancel();
  }

  private release(session: Session): void {
    this.timers.get(session)?.cancel();
    this.timers.delete(session);
    this.table.release(session);
  }
}
