import { FULL_PACKET_BYTES } from "./limits.js";

const SAMPLE_MS = 100;
const MIN_SAMPLE_BYTES = 4 * FULL_PACKET_BYTES;
const MAX_SAMPLE_BYTES = 512 * 1024;
const IDLE_MS = 500;
const SAMPLES_KEPT = 12;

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

  add(bytes: number, nowMs: number): void {
    if (bytes < FULL_PACKET_BYTES / 2) return;
    const wasIdle = nowMs - this.lastMs > IDLE_MS;
    const elapsedMs = nowMs - this.startMs;
    this.lastMs = nowMs;
    this.bytes += bytes;
    if (!wasIdle) {
      if (elapsedMs < 1 || this.bytes < (elapsedMs < SAMPLE_MS ? MAX_SAMPLE_BYTES : MIN_SAMPLE_BYTES)) return;
      this.samples.push((1000 * this.bytes) / elapsedMs);
      if (this.samples.length > SAMPLES_KEPT) this.samples.shift();
    }
    this.startMs = nowMs;
    this.bytes = 0;
  }
}
