const MIN_ROUND_MS = 100;
const MIN_SAMPLES = 6;
/** A shorter mean wait is no queue. */
const MIN_WAIT_MS = 4;
/** Bounds on the ratio of a round's shorter mean wait to its longer. */
const SHARED_FROM = 0.5;
const SEPARATE_BELOW = 0.15;
/** What each finding adds to the evidence. Nothing yields for long to a stream that has no queue. */
const WEIGHTS = { shared: 1, doubtful: 1.5, separate: -2, unclear: -0.25, none: 0 } as const;
const ENOUGH_EVIDENCE = 2;
const MAX_EVIDENCE = 5;
/** For how many rounds separate queues are not doubted. Each such finding makes that four times as long. */
const MIN_TRUST_ROUNDS = 2;
const MAX_TRUST_ROUNDS = 80;
/** A longer round had an outage in it. */
const MAX_ROUND_MS = 1000;
const TRUST_GROWTH = 4;

/** Whose streams fill the link. */
export type Load = "nobody" | "ours" | "theirs" | "both";

/** How long a packet and its acknowledgement waited in queues. */
export interface Waits {
  readonly sentMs: number;
  /** A longer packet's own length would pass for a queue. */
  readonly isSmall: boolean;
  readonly thereMs: number;
  readonly backMs: number;
  readonly roundTripMs: number;
}

/**
 * Finds whether the two directions share one medium. While only one of them has a stream, they do if packets wait alike both
 * ways. With two streams they may wait alike anyhow. That doubt leads to a trial: the less urgent stream yields, which leaves one.
 */
export class Medium {
  private evidence = 0;
  private load: Load = "nobody";
  private loadSinceMs = 0;
  private trustRounds = MIN_TRUST_ROUNDS;
  private trustedUntilMs = Number.NEGATIVE_INFINITY;
  private readonly round = { startMs: 0, samples: 0, thereMs: 0, backMs: 0 };

  get isShared(): boolean {
    return this.evidence >= ENOUGH_EVIDENCE;
  }

  get isSurelyShared(): boolean {
    return this.evidence === MAX_EVIDENCE;
  }

  setLoad(load: Load, nowMs: number): void {
    if (load === this.load) return;
    this.load = load;
    this.loadSinceMs = nowMs;
    this.round.samples = 0;
  }

  add(waits: Waits, nowMs: number): void {
    const { round } = this;
    if (!this.counts(waits)) return;
    if (round.samples++ === 0) [round.startMs, round.thereMs, round.backMs] = [nowMs, 0, 0];
    round.thereMs += waits.thereMs;
    round.backMs += waits.backMs;
    if (round.samples >= MIN_SAMPLES && nowMs - round.startMs >= Math.max(MIN_ROUND_MS, waits.roundTripMs))
      this.endRound(nowMs);
  }

  private counts({ sentMs, isSmall, thereMs }: Waits): boolean {
    if (this.load === "nobody" || (this.load === "theirs" && !isSmall)) return false;
    // It may have waited behind the rest of a stream that has ended.
    return this.load === "both" || sentMs >= this.loadSinceMs + thereMs;
  }

  private endRound(nowMs: number): void {
    const finding = this.find(nowMs);
    this.evidence = Math.max(0, Math.min(MAX_EVIDENCE, this.evidence + WEIGHTS[finding]));
    this.round.samples = 0;
    if (finding === "separate" && this.load !== "both") {
      this.trustRounds = Math.min(MAX_TRUST_ROUNDS, TRUST_GROWTH * this.trustRounds);
      this.trustedUntilMs = nowMs + this.trustRounds * Math.min(MAX_ROUND_MS, nowMs - this.round.startMs);
    } else if (finding === "shared" && this.isSurelyShared) {
      this.trustRounds = MIN_TRUST_ROUNDS;
      this.trustedUntilMs = nowMs;
    }
  }

  private find(nowMs: number): keyof typeof WEIGHTS {
    const { samples, thereMs, backMs } = this.round;
    const [shortMs, longMs] = [Math.min(thereMs, backMs), Math.max(thereMs, backMs)];
    const hasQueue = longMs >= MIN_WAIT_MS * samples;
    if (hasQueue && shortMs < SEPARATE_BELOW * longMs) return "separate";
    if (!hasQueue || shortMs < SHARED_FROM * longMs) return this.load === "theirs" ? "unclear" : "none";
    if (this.load !== "both") return "shared";
    return nowMs < this.trustedUntilMs ? "none" : "doubtful";
  }
}
