import type { Clock } from "../../platform/clock.js";
import type { DeviceLock } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { Lately } from "./lately.js";
import type { LockTable } from "./lock-table.js";
import type { Session } from "./session.js";
import { turnMsOf } from "./turn.js";

/** Between its first read lock and its first write lock, a database catches up with the winner's changes. */
const TURNS_TO_WRITE = 2;

interface LockTurn {
  readonly session: Session;
  /** The devices whose locks were in its way. */
  readonly winners: Set<number>;
  untilMs: number;
  /**
   * It begins, as `awaited`, only when its session has been `refused`, `passed` by a winner and refused again. `wasted`: a winner
   * has waited, and its program did not come back.
   */
  state: "refused" | "passed" | "awaited" | "reading" | "wasted";
}

/** The server holds back a winner's first new lock. */
export class LockTurns {
  /** For each file, the oldest first. */
  private readonly turns: Lately<Id, LockTurn[]>;

  constructor(
    private readonly clock: Clock,
    private readonly table: LockTable,
  ) {
    this.turns = new Lately(clock);
  }

  refused(node: Id, session: Session, locks: readonly DeviceLock[]): void {
    const nowMs = this.clock.nowMs();
    const turns = this.unexpired(node);
    const own = turns.find((turn) => turn.session === session);
    if (own?.state === "wasted") return;
    const turn = own ?? { session, winners: new Set(), untilMs: 0, state: "refused" };
    if (turn.state !== "refused") turn.state = "awaited";
    turn.untilMs = nowMs + (turn.state === "refused" ? 1 + TURNS_TO_WRITE : 1) * turnMsOf(session);
    for (const [{ device }] of this.table.collisions(node, session, locks)) turn.winners.add(device);
    this.turns.set(node, own ? turns : [...turns, turn]);
  }

  /** The session has taken the file anew. */
  retaken(node: Id, { device }: Session): void {
    for (const turn of this.unexpired(node))
      if (turn.state === "refused" && turn.winners.has(device)) turn.state = "passed";
  }

  /** A turn is over when it has brought a write lock, or its read locks are gone again. */
  changed(node: Id, session: Session, hasGrown: boolean): void {
    const turn = this.turnOf(node, session);
    if (!turn) return;
    const held = this.table.held(node, session);
    if (hasGrown ? held.some(({ write }) => write) : turn.state === "reading" && held.length === 0)
      this.end(node, session);
    else if (hasGrown && turn.state === "awaited") {
      turn.state = "reading";
      turn.untilMs = this.clock.nowMs() + TURNS_TO_WRITE * turnMsOf(session);
    }
  }

  end(node: Id, session: Session): void {
    const turn = this.turnOf(node, session);
    if (!turn) return;
    turn.untilMs = 0;
    session.wake();
  }

  /** A loan would hide the unlock that begins a turn, or ends it. */
  allowsLoan(node: Id, session: Session): boolean {
    return !this.running(node).some((turn) => turn.session === session || turn.winners.has(session.device));
  }

  /** Undefined if the session owes no turn, or holds a lock, for which the others could be waiting. */
  giveWay(node: Id, session: Session, signal: AbortSignal): Promise<unknown> | undefined {
    const owed = this.table.held(node, session).length === 0 ? this.owedBy(node, session) : [];
    return owed.length > 0 ? Promise.all(owed.map((turn) => this.waitOut(turn, signal))) : undefined;
  }

  private async waitOut(turn: LockTurn, signal: AbortSignal): Promise<void> {
    const { clock } = this;
    // A third device can have it refused, and so renewed, again and again.
    const limitMs = clock.nowMs() + TURNS_TO_WRITE * turnMsOf(turn.session);
    const isOver = (): boolean => turn.state === "wasted" || clock.nowMs() >= Math.min(limitMs, turn.untilMs);
    await turn.session.whileHeard(isOver, signal);
    if (signal.aborted || turn.state !== "awaited" || turn.untilMs === 0) return;
    turn.state = "wasted";
    turn.untilMs = clock.nowMs() + Lately.MS;
  }

  /** Only older turns than its own, so that no two wait for each other. */
  private owedBy(node: Id, session: Session): LockTurn[] {
    const turns = this.running(node);
    const own = turns.findIndex((turn) => turn.session === session);
    return turns.slice(0, own < 0 ? undefined : own).filter(({ winners }) => winners.has(session.device));
  }

  private turnOf(node: Id, session: Session): LockTurn | undefined {
    return this.unexpired(node).find((turn) => turn.session === session && turn.state !== "wasted");
  }

  private running(node: Id): LockTurn[] {
    return this.unexpired(node).filter(({ state }) => state === "awaited" || state === "reading");
  }

  private unexpired(node: Id): LockTurn[] {
    return this.turns.get(node)?.filter(({ untilMs }) => this.clock.nowMs() < untilMs) ?? [];
  }
}
