import type { Clock } from "../platform/clock.js";
import { MAX_MEDIUM_BYTES } from "./kinds.js";

/** Each byte of a guess that is used earns this many more. */
const REWARD = 4;
const THRIFTY_START_BYTES = 128 * 1024;
/** Old successes and failures are forgotten by halves. */
const HALF_LIFE_MS = 5 * 60_000;

/** How well some guesses have done. Those that go unused run out of allowance, and so are backed off. */
export class Account {
  #unusedBytes = 0;
  #usedBytes = 0;
  #sparedBytes = 0;
  #atMs: number;

  /** Whatever is charged here is also charged to `parent`, and limited by it. */
  constructor(
    private readonly clock: Clock,
    private readonly startBytes: number,
    private readonly parent?: Account,
    private readonly maxUnusedBytes: () => number = () => Number.POSITIVE_INFINITY,
  ) {
    this.#atMs = clock.nowMs();
  }

  /** Whether any of its guesses has been used. */
  get isProven(): boolean {
    return this.#usedBytes >= 1;
  }

  /**
   * What it may spend where a wrong guess takes the link from others: less at first, and half as much for each success. Whatever
   * is left admits one more file that is not large, or that one would block all behind it.
   */
  thriftyBytes(): number {
    const allowanceBytes = this.allowanceBytes();
    const leftBytes = THRIFTY_START_BYTES + this.#sparedBytes + 2 * this.#usedBytes - this.#unusedBytes;
    return leftBytes > 0 ? Math.min(allowanceBytes, Math.max(leftBytes, MAX_MEDIUM_BYTES - 1)) : 0;
  }

  allowanceBytes(): number {
    this.#age();
    const own = Math.min(this.maxUnusedBytes(), this.startBytes + REWARD * this.#usedBytes) - this.#unusedBytes;
    return Math.min(own, this.parent?.allowanceBytes() ?? own);
  }

  /** Negative if an earlier guess has cost less than was reckoned. */
  guessed(bytes: number): void {
    this.#age();
    this.#unusedBytes = Math.max(0, this.#unusedBytes + bytes);
    this.parent?.guessed(bytes);
  }

  used(bytes: number): void {
    this.#age();
    this.#unusedBytes = Math.max(0, this.#unusedBytes - bytes);
    this.#usedBytes += bytes;
    this.parent?.used(bytes);
  }

  /** Allows this much more, as a success would, though nothing has been used. */
  widen(bytes: number): void {
    this.#age();
    this.#usedBytes += bytes / REWARD;
    this.parent?.widen(bytes);
  }

  /** Adds to `thriftyBytes` alone. */
  spare(bytes: number): void {
    this.#age();
    this.#sparedBytes += bytes;
  }

  #age(): void {
    const nowMs = this.clock.nowMs();
    const kept = 0.5 ** ((nowMs - this.#atMs) / HALF_LIFE_MS);
    this.#unusedBytes *= kept;
    this.#usedBytes *= kept;
    this.#sparedBytes *= kept;
    this.#atMs = nowMs;
  }
}
