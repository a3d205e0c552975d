import { type Clock, sleep } from "../clock.js";
import type { Random } from "../random.js";
import { type Capacity, type CapacityCurve, curveOf } from "./capacity.js";
import type { LinkSpec } from "./spec.js";

/** However short a queue is asked for, it holds two full packets. */
const MIN_QUEUE_BYTES = 3000;
const MAX_DRAIN_MS = 1000;
const TIMER_SLACK_MS = 3;

/** A datagram's size with its IP and UDP headers. */
export function wireBytes(datagram: Buffer, host: string): number {
  return datagram.length + (host.includes(":") ? 48 : 28);
}

export function queueBytesOf(queue: LinkSpec["queue"], meanBytesPerSecond: number): number {
  return Math.max(MIN_QUEUE_BYTES, "bytes" in queue ? queue.bytes : (queue.ms * meanBytesPerSecond) / 1000);
}

interface Packet {
  readonly bytes: number;
  readonly leavesMs: number;
  readonly arrivesMs: number;
  readonly deliver: (() => void) | undefined;
  next: Packet | undefined;
}

/** One direction: a drop-tail queue, a transmitter and a delay. Packets arrive in order, on one timer. */
class Direction {
  private curve: CapacityCurve = curveOf({ kind: "constant", bytesPerSecond: 1 });
  private originMs = 0;
  private usedBytes = 0;
  private limitBytes = 0;
  private queuedBytes = 0;
  private firstFlying: Packet | undefined;
  private firstQueued: Packet | undefined;
  private last: Packet | undefined;
  freeAtMs = 0;

  constructor(private readonly clock: Clock) {}

  reshape(capacity: Capacity, queue: LinkSpec["queue"]): void {
    this.curve = curveOf(capacity);
    this.originMs = this.clock.nowMs();
    this.usedBytes = this.curve.bytesBefore(Math.max(0, this.freeAtMs - this.originMs));
    this.limitBytes = queueBytesOf(queue, this.curve.meanBytesPerSecond);
  }

  carry(bytes: number, notBeforeMs: number, delayMs: number, deliver: (() => void) | undefined): void {
    const nowMs = this.clock.nowMs();
    while (this.firstQueued && this.firstQueued.leavesMs <= nowMs) this.dequeue(this.firstQueued);
    if (this.queuedBytes + bytes > this.limitBytes) return;
    const startMs = Math.max(nowMs, notBeforeMs) - this.originMs;
    this.usedBytes = Math.max(this.usedBytes, this.curve.bytesBefore(startMs)) + bytes;
    this.freeAtMs = this.originMs + this.curve.timeOfByte(this.usedBytes);
    const packet: Packet = {
      bytes,
      leavesMs: this.freeAtMs,
      arrivesMs: this.freeAtMs + delayMs,
      deliver,
      next: undefined,
    };
    this.queuedBytes += bytes;
    if (this.last) this.last.next = packet;
    this.last = packet;
    this.firstQueued ??= packet;
    if (this.firstFlying) return;
    this.firstFlying = packet;
    this.clock.after(packet.arrivesMs - nowMs, this.arrive);
  }

  private dequeue(packet: Packet): void {
    this.queuedBytes -= packet.bytes;
    this.firstQueued = packet.next;
  }

  private readonly arrive = (): void => {
    const nowMs = this.clock.nowMs();
    for (let packet = this.firstFlying; packet && packet.arrivesMs <= nowMs + 1e-6; packet = this.firstFlying) {
      packet.deliver?.();
      if (packet === this.firstQueued) this.dequeue(packet);
      if (packet === this.last) this.last = undefined;
      this.firstFlying = packet.next;
      // Dead but in the old generation, it would keep every later packet alive until the next full collection.
      packet.next = undefined;
    }
    if (this.firstFlying) this.clock.after(this.firstFlying.arrivesMs - nowMs, this.arrive);
  };
}

/** A bottleneck with its queue in the middle, as in a modem: a sender learns of it only through delay and loss. */
export class Link {
  private readonly up: Direction;
  private readonly down: Direction;

  constructor(
    private readonly clock: Clock,
    private readonly random: Random,
    private spec: LinkSpec,
  ) {
    this.up = new Direction(clock);
    this.down = new Direction(clock);
    this.reshape(spec);
  }

  /** Packets that are already queued keep their times. A trace starts from its beginning. */
  reshape(spec: LinkSpec): void {
    this.spec = spec;
    this.up.reshape(spec.up, spec.queue);
    this.down.reshape(spec.down, spec.queue);
  }

  /** Resolves when all that has gone up so far has arrived, or after a second. */
  drained(): Promise<void> {
    const leftMs = this.up.freeAtMs + this.spec.roundTripMs / 2 + TIMER_SLACK_MS - this.clock.nowMs();
    return leftMs > 0 ? sleep(this.clock, Math.min(leftMs, MAX_DRAIN_MS)) : Promise.resolve();
  }

  /** Calls `deliver` when the packet arrives, or never. A packet lost at random has still used the link. */
  carry(way: "up" | "down", bytes: number, deliver: () => void): void {
    const { loss, halfDuplex, roundTripMs } = this.spec;
    const direction = way === "up" ? this.up : this.down;
    const opposite = way === "up" ? this.down : this.up;
    const lost = loss > 0 && this.random.fraction() < loss;
    direction.carry(bytes, halfDuplex ? opposite.freeAtMs : 0, roundTripMs / 2, lost ? undefined : deliver);
  }
}
