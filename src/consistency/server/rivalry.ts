import type { Clock } from "../../platform/clock.js";
import type { Id } from "../../protocol/ids.js";
import { Lately } from "./lately.js";
import type { Identity } from "./session.js";

/** A loan costs others a round trip to its borrower, so lending heeds what another device has wanted this lately. */
export const RIVALRY_MS: number = Lately.MS;

/** Who last wanted a node and when, and when any other device did. */
interface Interest {
  readonly device: number;
  readonly atMs: number;
  readonly rivalAtMs: number;
  /** No other device has wanted it since the time before. */
  readonly isInRun: boolean;
}

/** Which nodes more than one device has lately wanted. */
export class Rivalry {
  private readonly interests: Lately<Id, Interest>;

  constructor(private readonly clock: Clock) {
    this.interests = new Lately(clock);
  }

  note(node: Id, { device }: Identity): void {
    const atMs = this.clock.nowMs();
    const rivalAtMs = this.rivalAtMs(node, device);
    const isInRun = this.interests.get(node)?.device === device;
    this.interests.set(node, { device, atMs, rivalAtMs, isInRun });
  }

  hasRival(node: Id, { device }: Identity): boolean {
    return this.clock.nowMs() - this.rivalAtMs(node, device) < RIVALRY_MS;
  }

  /** Whether it has no rival, or has had two turns in a row. */
  isUndisturbed(node: Id, identity: Identity): boolean {
    const last = this.interests.get(node);
    return (last?.device === identity.device && last.isInRun) || !this.hasRival(node, identity);
  }

  private rivalAtMs(node: Id, device: number): number {
    const last = this.interests.get(node);
    if (!last) return Number.NEGATIVE_INFINITY;
    return last.device === device ? last.rivalAtMs : last.atMs;
  }
}
