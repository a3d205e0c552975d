import type { Clock } from "../../platform/clock.js";
import type { Id } from "../../protocol/ids.js";
import type { Identity } from "./session.js";

/** A loan costs others a round trip to its borrower, so what another device has wanted this lately is not lent. */
export const RIVALRY_MS = 10_000;

/** Who last wanted a node and when, and when any other device did. */
interface Interest {
  readonly device: number;
  readonly atMs: number;
  readonly rivalAtMs: number;
}

/** Which nodes more than one device has lately wanted. */
export class Rivalry {
  /** The oldest first. */
  private readonly interests = new Map<Id, Interest>();

  constructor(private readonly clock: Clock) {}

  note(node: Id, { device }: Identity): void {
    const atMs = this.clock.nowMs();
    const rivalAtMs = this.rivalAtMs(node, device);
    this.interests.delete(node);
    for (const [id, interest] of this.interests) {
      if (atMs - interest.atMs < RIVALRY_MS) break;
      this.interests.delete(id);
    }
    this.interests.set(node, { device, atMs, rivalAtMs });
  }

  hasRival(node: Id, { device }: Identity): boolean {
    return this.clock.nowMs() - this.rivalAtMs(node, device) < RIVALRY_MS;
  }

  private rivalAtMs(node: Id, device: number): number {
    const last = this.interests.get(node);
    if (!last) return Number.NEGATIVE_INFINITY;
    return last.device === device ? last.rivalAtMs : last.atMs;
  }
}
