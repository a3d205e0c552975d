import type { Clock } from "../platform/clock.js";
import { setLatest } from "../platform/latest.js";
import { MIN_LISTING_BYTES } from "./guesses.js";
import { bytesOf, type Request, type Source } from "./source.js";
import type { ScanKind } from "./spell.js";

export const MAX_SOURCES = 64;
/** A spread's program counts as at work this long after its last hit or miss, even if others keep the spell going. */
const SPREAD_BUSY_MS = 700;
/** A source that nothing has touched for this long is dropped. */
const IDLE_SOURCE_MS = 60_000;

/** The sources of guesses, in the order in which they are asked. */
export class PrefetchList {
  /** With its head last, and when each was last touched. */
  readonly #sources = new Map<Source, number>();
  readonly #kinds = new WeakMap<Source, ScanKind>();
  /** About how many bytes are on their way. */
  readonly #flying: Record<ScanKind, number> = { scans: 0, spreads: 0 };
  #spreadBusyUntilMs = Number.NEGATIVE_INFINITY;
  readonly #resting = new Set<Source>();

  constructor(private readonly clock: Clock) {}

  get isEmpty(): boolean {
    return this.#sources.size === 0;
  }

  get head(): Source | undefined {
    return [...this.#sources.keys()].at(-1);
  }

  has(source: Source): boolean {
    return this.clock.nowMs() - (this.#sources.get(source) ?? Number.NEGATIVE_INFINITY) <= IDLE_SOURCE_MS;
  }

  classify(scan: Source, kind: ScanKind): void {
    this.#kinds.set(scan, kind);
  }

  promote(source: Source): void {
    if (this.#kinds.get(source) === "spreads") this.#spreadBusyUntilMs = this.clock.nowMs() + SPREAD_BUSY_MS;
    setLatest(this.#sources, source, this.clock.nowMs(), MAX_SOURCES);
  }

  /** It keeps its place. */
  touch(source: Source): void {
    if (this.#sources.has(source)) this.#sources.set(source, this.clock.nowMs());
  }

  remove(source: Source): void {
    this.#sources.delete(source);
  }

  /** It is passed over until `wakeAll`. */
  rest(source: Source): void {
    this.#resting.add(source);
  }

  wakeAll(): void {
    this.#resting.clear();
  }

  /** One of a source's requests has set out, or with -1 has ended. */
  fly(source: Source, request: Request, sign: 1 | -1): void {
    const kind = this.#kinds.get(source);
    if (kind)
      this.#flying[kind] += sign * (MIN_LISTING_BYTES + (request.kind === "contents" ? bytesOf(request.ranges) : 0));
  }

  /** The head first. A search renews its place there at every open, so a build beside it is let have half the link. */
  *inTurn(isPressing: (source: Source) => boolean): Generator<Source> {
    const sources = [...this.#sources.keys()].reverse();
    const isSpreadDue = this.#flying.spreads < this.#flying.scans && this.clock.nowMs() <= this.#spreadBusyUntilMs;
    const first = isSpreadDue
      ? sources.filter((source) => this.#kinds.get(source) === "spreads" && isPressing(source))
      : [];
    for (const source of first.length > 0 ? new Set([...first, ...sources]) : sources) {
      if (!this.has(source)) this.remove(source);
      else if (!this.#resting.has(source)) yield source;
    }
  }
}
