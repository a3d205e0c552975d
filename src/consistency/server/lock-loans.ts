/**
 * A device that takes one lock after another on a file, as SQLite does, may borrow the file's locks and stop asking. To the
 * lock table it then holds the whole file, so a loan ends as any lock does: with the next set, or with the session.
 */
import type { Clock } from "../../platform/clock.js";
import type { DeviceLock, LockKind } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import type { LockTable } from "./lock-table.js";
import type { Outbox } from "./outbox.js";
import { Rivalry } from "./rivalry.js";
import type { Session } from "./session.js";

function wholeFile(write: boolean): readonly DeviceLock[] {
  return (["fcntl", "flock"] as const).map((space) => ({ space, start: 0, end: Number.MAX_SAFE_INTEGER, write }));
}

/** A loan is told from a program's lock on the whole file by being one of these very arrays. */
const LOANS: Readonly<Record<LockKind, readonly DeviceLock[]>> = { read: wholeFile(false), write: wholeFile(true) };

export class LockLoans {
  private readonly rivalry: Rivalry;
  /** For each file, a session for each of its calls that is being decided. */
  private readonly askers = new Map<Id, Session[]>();

  constructor(
    clock: Clock,
    private readonly table: LockTable,
    private readonly outboxOf: (session: Session) => Outbox | undefined,
  ) {
    this.rivalry = new Rivalry(clock);
  }

  /** Keeps a file from being lent to others while a call for more locks is decided, which may be a long wait. */
  async during<Result>(node: Id, session: Session, decide: () => Promise<Result>): Promise<Result> {
    const askers = this.askers.get(node) ?? [];
    askers.push(session);
    this.askers.set(node, askers);
    this.rivalry.note(node, session);
    try {
      return await decide();
    } finally {
      askers.splice(askers.indexOf(session), 1);
      if (askers.length === 0) this.askers.delete(node);
    }
  }

  /** A session that only reads borrows only read locks, so that it never keeps another reader waiting. */
  lend(node: Id, session: Session): LockKind | undefined {
    const [holder, another] = this.table.holders(node);
    if (holder !== session || another || !this.rivalry.isUndisturbed(node, session)) return undefined;
    if (this.askers.get(node)?.some((asker) => asker !== session)) return undefined;
    const kind = this.table.held(node, session).some(({ write }) => write) ? "write" : "read";
    this.table.set(node, session, LOANS[kind]);
    return kind;
  }

  /** Ends another session's loan that is in the way of `locks`, unless that one is silent. Undefined if there is none. */
  takeBack(node: Id, session: Session, locks: readonly DeviceLock[], signal: AbortSignal): Promise<void> | undefined {
    const inTheWay = locks.some(({ write }) => write) ? [LOANS.read, LOANS.write] : [LOANS.write];
    const isInTheWay = (holder: Session): boolean => inTheWay.includes(this.table.held(node, holder));
    const borrower = [...this.table.holders(node)].find((holder) => holder !== session && isInTheWay(holder));
    if (!borrower?.isHeard) return undefined;
    this.outboxOf(borrower)?.announce("returnLocks", { node });
    return borrower.whileHeard(() => !isInTheWay(borrower), signal);
  }
}
