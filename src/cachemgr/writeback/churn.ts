import type { Id } from "../../protocol/ids.js";
import { type Entry, victimOf } from "../log/entry.js";
import { recent } from "../recent.js";

/** Contents that are replaced or deleted this soon have died young. */
const YOUTH_MS = 5000;
/** How long the account remembers. */
const MEMORY_MS = 5000;
const MIN_WASTED_BYTES = 1024 * 1024;
/** After a pause this long, what is left will probably live. */
const PAUSE_MS = 200;
/** Nothing is held for this part of each `YOUTH_MS`, or a file that is saved without pause would never be sent. */
const RELEASE_MS = 300;

/** Notices when most of what programs write is soon replaced or deleted, as in a build, so that sending it at once is waste. */
export class Churn {
  readonly #young = recent<Id, { readonly version: Id; readonly bytes: number; readonly atMs: number }>(4000);
  #writtenBytes = 0;
  #wastedBytes = 0;
  #changedAtMs = 0;

  added({ record: { update } }: Entry, nowMs: number): void {
    const fading = Math.exp((this.#changedAtMs - nowMs) / MEMORY_MS);
    this.#writtenBytes *= fading;
    this.#wastedBytes *= fading;
    this.#changedAtMs = nowMs;
    const victim = update.kind === "store" ? update.node : victimOf(update);
    if (victim !== undefined) this.#died(victim, nowMs);
    if (update.kind !== "store") return;
    this.#young.set(update.node, { version: update.id, bytes: update.size, atMs: nowMs });
    this.#writtenBytes += update.size;
  }

  /** An update has left the log unsent. */
  cancelled({ record: { update } }: Entry, nowMs: number): void {
    if (update.kind === "store" && this.#young.get(update.node)?.version === update.id) this.#died(update.node, nowMs);
  }

  /** How much longer to hold back an update of this age. */
  waitMs(ageMs: number, nowMs: number): number {
    if (this.#wastedBytes < Math.max(MIN_WASTED_BYTES, this.#writtenBytes / 2)) return 0;
    const phaseMs = nowMs % YOUTH_MS;
    if (phaseMs < RELEASE_MS) return 0;
    return Math.min(YOUTH_MS - Math.max(ageMs, phaseMs), this.#changedAtMs + PAUSE_MS - nowMs);
  }

  #died(node: Id, nowMs: number): void {
    const young = this.#young.get(node);
    if (young && nowMs - young.atMs < YOUTH_MS) this.#wastedBytes += young.bytes;
    this.#young.delete(node);
  }
}
