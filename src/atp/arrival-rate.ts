import { FULL_PACKET_BYTES } from "./limits.js";

const SAMPLE_MS = 100;
const MIN_SAMPLE_BYTES = 4 * FULL_PACKET_BYTES;
const MAX_SAMPLE_BYTES = 512 * 1024;
const IDLE_MS = 500;
const SAMPLES_KEPT = 12;
/** Data that ends too soon for a sample still sets a floor, if there is more of it than a link delivers in one bunch. */
const MIN_BURST_BYTES = 8 * FULL_PACKET_BYTES;
/** Bunching may have shortened a burst, or made a gap, by so much. */
const JITTER_MS = 20;

/** The fastest that data has lately arrived. Idle time and small talk do not lower it. */
export class ArrivalRate {
  private readonly samples: number[] = [];
  private startMs = 0;
  private lastMs = Number.NEGATIVE_INFINITY;
  private bytes = 0;

  /** Zero until enough has arrived to tell. */
  get bytesPerSecond(): number {
    return Math.max(0, ...this.samples);
  }

  /** A gap of over `idleMs` before these bytes was the sender's, and not the link's. */
  add(bytes: number, nowMs: number, idleMs = IDLE_MS): void {
    if (bytes < FULL_PACKET_BYTES / 2) return;
    const wasIdle = nowMs - this.lastMs > Math.min(IDLE_MS, Math.max(JITTER_MS, idleMs));
    const elapsedMs = nowMs - this.startMs;
    if (wasIdle && this.bytes >= MIN_BURST_BYTES) {
      const floor = (1000 * this.bytes) / (this.lastMs - this.startMs + JITTER_MS);
      if (floor > this.bytesPerSecond) this.keep(floor);
    }
    this.lastMs = nowMs;
    this.bytes += bytes;
    if (!wasIdle) {
      if (elapsedMs < 1 || this.bytes < (elapsedMs < SAMPLE_MS ? MAX_SAMPLE_BYTES : MIN_SAMPLE_BYTES)) return;
      this.keep((1000 * this.bytes) / elapsedMs);
    }
    this.startMs = nowMs;
    this.bytes = 0;
  }

  private keep(sample: number): void {
    if (this.samples.push(sample) > SAMPLES_KEPT) this.samples.shift();
  }
}
