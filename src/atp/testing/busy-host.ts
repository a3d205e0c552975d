/** A host that has other work: now and then it stalls, and each datagram takes it a while. Its clock has its own zero. */
import type { Clock, Timer } from "../../platform/clock.js";
import type { DatagramSocket } from "../../platform/network.js";
import type { Random } from "../../platform/random.js";

export interface Load {
  /** A stall lasts from a quarter of this to all of it. */
  readonly stallMs: number;
  /** The mean time between stalls. */
  readonly everyMs: number;
  readonly datagramMs?: number;
}

export class BusyHost implements Clock {
  private readonly zeroMs: number;
  private readonly waiting: { readonly action: () => void; readonly costMs: number }[] = [];
  private freeMs = 0;
  private nextStallMs = 0;

  constructor(
    private readonly clock: Clock,
    private readonly random: Random,
    private readonly load: Load,
  ) {
    this.zeroMs = 100_000 * random.fraction();
  }

  nowMs(): number {
    return this.zeroMs + this.clock.nowMs();
  }

  wallNs(): bigint {
    return this.clock.wallNs();
  }

  after(delayMs: number, action: () => void): Timer {
    let pending: (() => void) | undefined = action;
    this.clock.after(delayMs, () => this.enqueue(() => pending?.(), 0));
    return {
      cancel: () => {
        pending = undefined;
      },
    };
  }

  wrap(socket: DatagramSocket): DatagramSocket {
    return {
      ...socket,
      onDatagram: (receive) =>
        socket.onDatagram((datagram, from) => this.enqueue(() => receive(datagram, from), this.load.datagramMs ?? 0)),
    };
  }

  private enqueue(action: () => void, costMs: number): void {
    if (this.waiting.push({ action, costMs }) === 1) this.work();
  }

  private readonly work = (): void => {
    const nowMs = this.clock.nowMs();
    while (this.nextStallMs <= nowMs) {
      const endMs = this.nextStallMs + this.load.stallMs * (0.25 + 0.75 * this.random.fraction());
      this.freeMs = Math.max(this.freeMs, endMs);
      this.nextStallMs = endMs + 2 * this.load.everyMs * this.random.fraction();
    }
    for (let job = this.waiting[0]; job; job = this.waiting[0]) {
      if (this.freeMs > nowMs + 1e-6) {
        this.clock.after(this.freeMs - nowMs, this.work);
        return;
      }
      job.action();
      this.freeMs = nowMs + job.costMs;
      this.waiting.shift();
    }
  };
}
