import { setLatest } from "../../platform/latest.js";
import { FsError } from "../../protocol/errors.js";

/** How many of a session's batches may be overtaken and not yet handled, or have failed lately. */
const MAX_TRACKED = 10_000;

/** Which of a session's batches have been handled. They are numbered from 1, and arrive in any order. */
export class BatchOrder {
  private highest = 0;
  private readonly missing = new Set<number>();
  private readonly failures = new Map<number, unknown>();

  /** Refuses numbers that could never be served. */
  check(batch: number, after: readonly number[]): void {
    if (batch - this.highest + this.missing.size > MAX_TRACKED) {
      throw new FsError("EINVAL", `batch ${batch} has overtaken more than ${MAX_TRACKED} others`);
    }
    if (after.some((earlier) => earlier >= batch)) {
      this.handled(batch);
      throw new FsError("EINVAL", `batch ${batch} can only follow earlier ones`);
    }
  }

  isHandled(batch: number): boolean {
    return batch <= this.highest && !this.missing.has(batch);
  }

  handled(batch: number): void {
    for (let skipped = this.highest + 1; skipped < batch; skipped++) this.missing.add(skipped);
    this.missing.delete(batch);
    this.highest = Math.max(this.highest, batch);
  }

  /** None of the batch was committed. */
  failed(batch: number, error: unknown): void {
    setLatest(this.failures, batch, error, MAX_TRACKED);
  }

  /** Throws the error of any of these batches, since what follows it must not be committed without it. */
  assertSucceeded(batches: readonly number[]): void {
    for (const batch of batches) if (this.failures.has(batch)) throw this.failures.get(batch);
  }
}
