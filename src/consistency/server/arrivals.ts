import type { Clock, Timer } from "../../platform/clock.js";
import { LEASE_MS, PATIENCE_MS } from "../../protocol/limits.js";
import type { Session } from "./session.js";

/** The longest that a new session can keep others waiting for its marks, even while it is heard. */
export const CATCH_UP_LIMIT_MS = 15_000;

/** Devices whose unsent updates are not known yet: new sessions, and after a restart those that had one. */
export class Arrivals {
  private readonly behind = new Set<Session>();
  private readonly expected: Set<number>;
  private readonly returned: Promise<void>;
  private release: () => void = () => undefined;
  private readonly timer: Timer | undefined;
  private readonly beganMs: number;
  /** When each device's last session ended. */
  private readonly leftMs = new Map<number, number>();

  constructor(
    private readonly clock: Clock,
    expected: Iterable<number>,
  ) {
    this.beganMs = clock.nowMs();
    this.expected = new Set(expected);
    this.returned = new Promise((resolve) => {
      this.release = resolve;
    });
    if (this.expected.size > 0) this.timer = clock.after(PATIENCE_MS, () => this.stopExpecting());
  }

  opened(session: Session): void {
    this.behind.add(session);
    this.leftMs.set(session.device, Number.POSITIVE_INFINITY);
    this.expected.delete(session.device);
    if (this.expected.size === 0) this.stopExpecting();
  }

  /** The session has caught up. */
  settled(session: Session): void {
    this.behind.delete(session);
  }

  left(session: Session): void {
    this.settled(session);
    this.leftMs.set(session.device, this.clock.nowMs());
  }

  /** Whether a device has had no session for so long that it cannot count on anything that it held. */
  isLongGone(device: number): boolean {
    return this.clock.nowMs() - (this.leftMs.get(device) ?? this.beganMs) >= LEASE_MS;
  }

  holdUp(reader: Session): boolean {
    if (this.expected.size > 0) return true;
    for (const session of this.behind) if (session !== reader && this.isAwaited(session)) return true;
    return false;
  }

  async wait(reader: Session, signal: AbortSignal): Promise<void> {
    if (this.expected.size > 0) await this.returned;
    const others = [...this.behind].filter((session) => session !== reader);
    await Promise.all(others.map((session) => session.whileHeard(() => !this.isAwaited(session), signal)));
  }

  stopExpecting(): void {
    this.timer?.cancel();
    this.expected.clear();
    this.release();
  }

  private isAwaited(session: Session): boolean {
    return !session.caughtUp && session.isHeard && this.clock.nowMs() - session.startedMs < CATCH_UP_LIMIT_MS;
  }
}
