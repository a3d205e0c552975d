/**
 * A device that takes one lock after another on a file, as SQLite does, may borrow all of the file's locks and stop asking.
 * To the lock table it then holds the whole file, so a loan ends as any lock does: with the next set, or with the session.
 */
import type { Clock } from "../../platform/clock.js";
import type { DeviceLock } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import type { LockTable } from "./lock-table.js";
import type { Outbox } from "./outbox.js";
import type { Session } from "./session.js";

/** To take a loan back costs a round trip to its borrower, so a file that two devices have locked this lately is not lent. */
export const RIVALRY_MS = 10_000;

const WHOLE_FILE: readonly DeviceLock[] = (["fcntl", "flock"] as const).map((space) => ({
  space,
  start: 0,
  end: Number.MAX_SAFE_INTEGER,
  write: true,
}));

/** Who last made a `lock` call on a file and when, and when any other device did. */
interface Interest {
  readonly device: number;
  readonly atMs: number;
  readonly rivalAtMs: number;
}

export class LockLoans {
  /** The oldest first. */
  private readonly interests = new Map<Id, Interest>();

  constructor(
    private readonly clock: Clock,
    private readonly table: LockTable,
    private readonly outboxOf: (session: Session) => Outbox | undefined,
  ) {}

  noteCall(node: Id, session: Session): void {
    const atMs = this.clock.nowMs();
    const rivalAtMs = this.rivalAtMs(node, session);
    this.interests.delete(node);
    for (const [id, interest] of this.interests) {
      if (atMs - interest.atMs < RIVALRY_MS) break;
      this.interests.delete(id);
    }
    this.interests.set(node, { device: session.device, atMs, rivalAtMs });
  }

  /** Returns whether the session now has the loan. */
  lend(node: Id, session: Session): boolean {
    const hasRival = this.clock.nowMs() - this.rivalAtMs(node, session) < RIVALRY_MS;
    if (hasRival || this.table.soleHolder(node) !== session) return false;
    this.table.set(node, session, WHOLE_FILE);
    return true;
  }

  /** Ends another session's loan, unless that is silent. Undefined if there is none. */
  takeBack(node: Id, session: Session, signal: AbortSignal): Promise<void> | undefined {
    const borrower = this.table.soleHolder(node);
    if (!borrower || borrower === session || this.table.held(node, borrower) !== WHOLE_FILE) return undefined;
    // A silent one gives it back by itself, and must not come back to a request for every try.
    if (!borrower.isHeard) return undefined;
    this.outboxOf(borrower)?.announce("returnLocks", { node });
    return borrower.whileHeard(() => this.table.held(node, borrower) !== WHOLE_FILE, signal);
  }

  private rivalAtMs(node: Id, { device }: Session): number {
    const last = this.interests.get(node);
    if (!last) return Number.NEGATIVE_INFINITY;
    return last.device === device ? last.rivalAtMs : last.atMs;
  }
}
