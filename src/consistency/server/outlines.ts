/**
 * A promise on a directory is no use to a client whose round trip is longer than the gaps between a colleague's changes to its names.
 * Such a client gets one on the outline, which ends when the changes do, so that it can have the directory's true times again.
 */
import type { Clock } from "../../platform/clock.js";
import { promiseOf, type Use } from "./use-table.js";

const BRIEF_ROUND_TRIPS = 2;
const MAX_BRIEF_MS = 2000;

interface Changes {
  lastMs: number;
  /** The last full promise was broken about as soon as it had arrived. */
  wasBrief: boolean;
  isWatched: boolean;
}

export interface OutlinePorts {
  /** Whether another device still has updates to the directory in its log. */
  isMarked(use: Use): boolean;
  break(use: Use): void;
}

export class Outlines {
  private readonly changes = new WeakMap<Use, Changes>();

  constructor(
    private readonly clock: Clock,
    private readonly ports: OutlinePorts,
  ) {}

  /** Another device has changed names in the directory, or has begun or ended a mark that says so. */
  namesChanged(use: Use): void {
    const changes = this.changesOf(use);
    changes.lastMs = this.clock.nowMs();
    if (use.promise === "shared") changes.wasBrief = changes.lastMs - use.atMs < briefMs(use);
    this.watch(use);
  }

  /** Something else about it has changed, perhaps its times. */
  edited(use: Use): void {
    const changes = this.changes.get(use);
    if (changes) changes.wasBrief = false;
  }

  /** Whether a full promise would be as brief as the last. */
  isBetter(use: Use): boolean {
    const changes = this.changes.get(use);
    return changes?.wasBrief === true && this.clock.nowMs() - changes.lastMs < briefMs(use);
  }

  /** Sees to it that an outline is broken once the directory is quiet. */
  watch(use: Use): void {
    const changes = this.changesOf(use);
    if (changes.isWatched || promiseOf(use) !== "outline") return;
    const leftMs = changes.lastMs + briefMs(use) - this.clock.nowMs();
    changes.isWatched = true;
    this.clock.after(Math.max(1, leftMs), () => {
      changes.isWatched = false;
      if (this.clock.nowMs() < changes.lastMs + briefMs(use)) this.watch(use);
      else if (promiseOf(use) === "outline" && !this.ports.isMarked(use)) this.ports.break(use);
    });
  }

  private changesOf(use: Use): Changes {
    const changes = this.changes.get(use) ?? { lastMs: Number.NEGATIVE_INFINITY, wasBrief: false, isWatched: false };
    this.changes.set(use, changes);
    return changes;
  }
}

function briefMs({ session }: Use): number {
  return Math.min(MAX_BRIEF_MS, BRIEF_ROUND_TRIPS * session.roundTripMs);
}
