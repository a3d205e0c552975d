import { MAX_ACK_DELAY_MS } from "./limits.js";

/** A smoothed round trip and its variation, as in RFC 6298. */
export class RoundTrip {
  latestMs: number;
  private variationMs: number;
  private isGuess = true;

  /** The guess comes from the handshake, and the first real sample replaces it. */
  constructor(public smoothedMs: number) {
    this.latestMs = smoothedMs;
    this.variationMs = smoothedMs / 2;
  }

  /** How long to wait for an acknowledgement before suspecting a loss. */
  get timeoutMs(): number {
    return this.smoothedMs + Math.max(4 * this.variationMs, 2) + MAX_ACK_DELAY_MS;
  }

  add(sampleMs: number): void {
    this.latestMs = sampleMs;
    if (this.isGuess) {
      this.isGuess = false;
      this.smoothedMs = sampleMs;
      this.variationMs = sampleMs / 2;
      return;
    }
    this.variationMs += (Math.abs(sampleMs - this.smoothedMs) - this.variationMs) / 4;
    this.smoothedMs += (sampleMs - this.smoothedMs) / 8;
  }

  /** The path has changed, so the next sample starts afresh. */
  forget(): void {
    this.isGuess = true;
  }
}
