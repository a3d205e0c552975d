import type { AckFrame, ControlFrame } from "./frames.js";
import { PRIORITIES } from "./limits.js";
import type { Piece } from "./outgoing-message.js";
import type { RoundTrip } from "./round-trip.js";

/** Packets rank by priority, and short before long within it. One without message data has this rank. */
export const NO_RANK = 2 * PRIORITIES;
const MAX_REMEMBERED_LOSSES = 256;

export interface SentPacket {
  readonly number: number;
  readonly sentMs: number;
  readonly bytes: number;
  readonly rank: number;
  /** At the moment it left: bytes in flight with it, and bytes acknowledged so far. */
  readonly flightBytes: number;
  readonly deliveredBytes: number;
  /** The part of that flight which did not count against the window. */
  readonly excusedBytes: number;
  readonly pieces: readonly Piece[];
  readonly controls: readonly ControlFrame[];
}

/** The packets in flight. One is lost when a later one has arrived and it is overdue by more than the path reorders. */
export class SentPackets {
  flightBytes = 0;
  deliveredBytes = 0;
  lastSentMs = 0;
  /** When a packet that has been overtaken will count as lost. */
  lossDueMs = Number.POSITIVE_INFINITY;
  /** Ascending from `head`. */
  private packets: SentPacket[] = [];
  private head = 0;
  private largestAcked = -1;
  private readonly rankBytes: number[] = new Array<number>(NO_RANK + 1).fill(0);
  private recentlyLost: SentPacket[] = [];
  private reorderMs = 0;

  constructor(private readonly roundTrip: RoundTrip) {}

  add(packet: SentPacket): void {
    this.packets.push(packet);
    this.count(packet, 1);
    this.lastSentMs = packet.sentMs;
  }

  bytesOfRank(rank: number): number {
    return this.rankBytes[rank] ?? 0;
  }

  /** The rank of the least urgent data in flight, or -1. */
  lastRank(): number {
    let rank = NO_RANK - 1;
    while (rank >= 0 && this.rankBytes[rank] === 0) rank--;
    return rank;
  }

  /** The oldest packet among those of the most urgent rank. */
  mostUrgent(): SentPacket | undefined {
    const rank = this.rankBytes.findIndex((bytes) => bytes > 0);
    return this.packets.find((packet, index) => index >= this.head && packet.rank === rank);
  }

  /** Removes and returns the packets that `ack` newly covers, ascending. */
  takeAcked(ack: AckFrame): SentPacket[] {
    const largest = ack.ranges[0] ?? 0;
    const acked: SentPacket[] = [];
    const missing: SentPacket[] = [];
    for (let packet = this.packets[this.head]; packet && packet.number <= largest; packet = this.packets[++this.head]) {
      (covers(ack, packet.number) ? acked : missing).push(packet);
    }
    for (let packet = missing.pop(); packet; packet = missing.pop()) this.packets[--this.head] = packet;
    for (const packet of acked) {
      this.count(packet, -1);
      this.deliveredBytes += packet.bytes;
    }
    this.largestAcked = Math.max(this.largestAcked, largest);
    return acked;
  }

  /** Returns the packets that were given up for lost and arrived after all, and waits longer in future. */
  takeLate(ack: AckFrame, nowMs: number): SentPacket[] {
    const late = this.recentlyLost.filter((packet) => covers(ack, packet.number));
    if (late.length === 0) return late;
    this.recentlyLost = this.recentlyLost.filter((packet) => !covers(ack, packet.number));
    const { smoothedMs } = this.roundTrip;
    const overdueMs = nowMs - (late[0]?.sentMs ?? nowMs) - smoothedMs;
    this.reorderMs = Math.min(Math.max(this.reorderMs, 1.25 * overdueMs), 2 * smoothedMs);
    return late;
  }

  takeLost(nowMs: number): SentPacket[] {
    const { latestMs, smoothedMs } = this.roundTrip;
    const patienceMs = Math.max(latestMs, smoothedMs) + Math.max(1, smoothedMs / 8, this.reorderMs);
    const lost: SentPacket[] = [];
    this.lossDueMs = Number.POSITIVE_INFINITY;
    for (let packet = this.packets[this.head]; packet; packet = this.packets[++this.head]) {
      if (packet.number > this.largestAcked) break;
      if (packet.sentMs + patienceMs > nowMs) {
        this.lossDueMs = packet.sentMs + patienceMs;
        break;
      }
      this.count(packet, -1);
      lost.push(packet);
    }
    this.remember(lost, nowMs - 4 * patienceMs);
    if (2 * this.head >= this.packets.length) {
      this.packets = this.packets.slice(this.head);
      this.head = 0;
    }
    return lost;
  }

  /** Gives up on everything in flight. */
  takeAll(): SentPacket[] {
    const all = this.packets.slice(this.head);
    for (const packet of all) this.count(packet, -1);
    this.packets = [];
    this.head = 0;
    this.lossDueMs = Number.POSITIVE_INFINITY;
    return all;
  }

  private remember(lost: readonly SentPacket[], sinceMs: number): void {
    if (lost.length === 0 && (this.recentlyLost[0]?.sentMs ?? sinceMs) >= sinceMs) return;
    const recent = this.recentlyLost.concat(lost).filter((packet) => packet.sentMs >= sinceMs);
    this.recentlyLost = recent.slice(-MAX_REMEMBERED_LOSSES);
    this.reorderMs *= 0.99;
  }

  private count(packet: SentPacket, sign: 1 | -1): void {
    this.flightBytes += sign * packet.bytes;
    this.rankBytes[packet.rank] = this.bytesOfRank(packet.rank) + sign * packet.bytes;
  }
}

function covers({ ranges }: AckFrame, number: number): boolean {
  for (let index = 0; index < ranges.length; index += 2) {
    if (number >= (ranges[index + 1] ?? 0)) return number <= (ranges[index] ?? 0);
  }
  return false;
}
