const SPANS = 4;
/** The first value after a stall must not count for all of it. */
const MAX_VALUE_MS = 50;

/**
 * The highest of the values added within a horizon. A silence ages it by half at most, so what was seen before a stall
 * still counts when the late samples come in.
 */
export class RecentHigh {
  value = Number.NEGATIVE_INFINITY;
  private readonly highs = new Float64Array(SPANS).fill(Number.NEGATIVE_INFINITY);
  private index = 0;
  private startMs = Number.NEGATIVE_INFINITY;

  add(value: number, horizonMs: number, nowMs: number): void {
    const { highs } = this;
    if (nowMs - this.startMs > horizonMs / SPANS) {
      for (let aged = nowMs - this.startMs > horizonMs ? 2 : 1; aged > 0; aged--) {
        this.index = (this.index + 1) % SPANS;
        highs[this.index] = value;
      }
      this.startMs = nowMs;
      this.value = value;
      for (let span = 0; span < SPANS; span++) this.value = Math.max(this.value, highs[span] ?? value);
    } else {
      highs[this.index] = Math.max(highs[this.index] ?? value, value);
      this.value = Math.max(this.value, value);
    }
  }

  clear(): void {
    this.value = Number.NEGATIVE_INFINITY;
    this.highs.fill(Number.NEGATIVE_INFINITY);
  }
}

export class RecentLow {
  private readonly negated = new RecentHigh();

  get value(): number {
    return -this.negated.value;
  }

  add(value: number, horizonMs: number, nowMs: number): void {
    this.negated.add(-value, horizonMs, nowMs);
  }

  clear(): void {
    this.negated.clear();
  }
}

/** The mean over about a horizon, or over the time since it was cleared. A value counts for the time since the one before. */
export class RecentMean {
  value = 0;
  private coveredMs = 0;
  private lastMs = Number.NEGATIVE_INFINITY;

  add(value: number, horizonMs: number, nowMs: number): void {
    const spanMs = Math.min(Math.max(0, nowMs - this.lastMs), MAX_VALUE_MS);
    this.coveredMs = Math.min(horizonMs, this.coveredMs + spanMs);
    this.value += (this.coveredMs > 0 ? spanMs / this.coveredMs : 1) * (value - this.value);
    this.lastMs = nowMs;
  }

  clear(): void {
    this.coveredMs = 0;
  }
}
