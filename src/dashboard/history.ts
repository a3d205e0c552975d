import type { Monitor, TrafficSample } from "../cachemgr/monitor.js";
import type { Clock, Timer } from "../platform/clock.js";
import { LEVELS, type Level } from "../protocol/priorities.js";
import { HISTORY_MS } from "./limits.js";
import type { Flow, Moment } from "./site.js";

const SAMPLE_MS = 1000;
/** An upload's speed is that of the last few seconds, and its savings from compression and deltas those of a while. */
const PACE_SAMPLES = 4;
const SAVING_SAMPLES = 30;
/** Contents count when the server confirms them, so in less than this what is under way would distort the saving. */
const MIN_SAVING_BYTES = 128 * 1024;

type Sample = TrafficSample & { readonly atMs: number };

function flowOf(from: Sample, to: Sample, way: "sentBytes" | "receivedBytes", estimate: number): Flow {
  const rateOf = (level: Level): number =>
    Math.round((1000 * (to.levels[level][way] - from.levels[level][way])) / (to.atMs - from.atMs));
  return {
    estimate: to.link.state === "connected" ? estimate : null,
    levels: Object.fromEntries(LEVELS.map((level) => [level, rateOf(level)])) as Flow["levels"],
  };
}

function sentBetween(from: Sample, to: Sample): number {
  return LEVELS.reduce((sum, level) => sum + to.levels[level].sentBytes - from.levels[level].sentBytes, 0);
}

/** Notes a client's traffic every second, so that a page has something to show as soon as it opens. */
export class History {
  readonly #samples: Sample[] = [];
  #storedWhenIdle = 0;
  #timer: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly monitor: Pick<Monitor, "traffic">,
  ) {
    this.#sample();
  }

  /** The oldest first. */
  moments(): Moment[] {
    const nowMs = this.clock.nowMs();
    return this.#samples.slice(1).map((to, index) => {
      const from = this.#samples[index] as Sample;
      return {
        agoMs: Math.round(nowMs - to.atMs),
        up: flowOf(from, to, "sentBytes", to.link.upBytesPerSecond),
        down: flowOf(from, to, "receivedBytes", to.link.downBytesPerSecond),
      };
    });
  }

  /** The bytes of files that reach the server in a second, for an upload that has been under way for `ageMs`. */
  uploadBytesPerSecond(ageMs: number): number {
    const last = this.#samples.at(-1) as Sample;
    const before = (count: number): Sample => this.#samples.at(-1 - count) ?? (this.#samples[0] as Sample);
    const [lately, earlier] = [before(PACE_SAMPLES), before(SAVING_SAMPLES)];
    const isMeasured = lately.link.state === "connected" && lately !== last && ageMs > this.clock.nowMs() - lately.atMs;
    const measured = isMeasured ? (1000 * sentBetween(lately, last)) / (last.atMs - lately.atMs) : 0;
    const sentBytes = sentBetween(earlier, last);
    const saving = sentBytes < MIN_SAVING_BYTES ? 1 : (last.storedBytes - earlier.storedBytes) / sentBytes;
    return (measured || last.link.upBytesPerSecond) * Math.max(1, saving);
  }

  /** The bytes of files that have reached the server since the log was last seen empty. */
  uploadedBytes(): number {
    return this.monitor.traffic().storedBytes - this.#storedWhenIdle;
  }

  close(): void {
    this.#timer?.cancel();
  }

  #sample(): void {
    const atMs = this.clock.nowMs();
    const sample = { ...this.monitor.traffic(), atMs };
    if (sample.unsentUpdates === 0) this.#storedWhenIdle = sample.storedBytes;
    this.#samples.push(sample);
    while (atMs - (this.#samples[1]?.atMs ?? atMs) > HISTORY_MS) this.#samples.shift();
    this.#timer = this.clock.after(SAMPLE_MS, () => this.#sample());
  }
}
