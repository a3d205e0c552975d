import type { RoundTrip } from "./round-trip.js";

const MAX_BACK_OFF_MS = 1000;
const EXPECTING_PROBE_MS = 500;

/** When to ask the peer for a sign of life, and for how long it has failed to give one. */
export class Liveness {
  /** Probes since anything was acknowledged. */
  timeouts = 0;
  private owedSinceMs: number | undefined;
  private quietSinceMs: number;
  private wasStreaming = false;

  constructor(
    private readonly roundTrip: RoundTrip,
    nowMs: number,
  ) {
    this.quietSinceMs = nowMs;
  }

  silentForMs(nowMs: number): number {
    return this.owedSinceMs === undefined ? 0 : nowMs - this.owedSinceMs;
  }

  onAsked(nowMs: number): void {
    this.owedSinceMs ??= nowMs;
  }

  onHeard(stillOwes: boolean, hadData: boolean, nowMs: number): void {
    this.owedSinceMs = stillOwes ? nowMs : undefined;
    this.quietSinceMs = nowMs;
    this.wasStreaming = hadData;
  }

  /** All that was in flight has been answered, or is known from a later answer to be lost. */
  onNothingOwed(): void {
    this.owedSinceMs = undefined;
  }

  /** This host was asleep, and could not have heard an answer. */
  onWake(nowMs: number): void {
    if (this.owedSinceMs !== undefined) this.owedSinceMs = nowMs;
    this.timeouts = 0;
  }

  /** With packets in flight. */
  retryDueMs(lastSentMs: number, isExpecting: boolean): number {
    const { timeoutMs } = this.roundTrip;
    const limitMs = isExpecting && this.timeouts > 0 ? EXPECTING_PROBE_MS : MAX_BACK_OFF_MS;
    return lastSentMs + Math.min(timeoutMs * 2 ** Math.min(this.timeouts, 10), limitMs);
  }

  /**
   * With nothing in flight, but something to come. A stream that stops short is queried soon: if our address has changed,
   * the peer cannot know until we speak.
   */
  enquiryDueMs(): number {
    const waitMs = this.wasStreaming ? Math.min(this.roundTrip.timeoutMs, EXPECTING_PROBE_MS) : EXPECTING_PROBE_MS;
    return this.quietSinceMs + waitMs;
  }
}
