import { type AckFrame, MAX_ACK_RANGES } from "./frames.js";
import { MAX_ACK_DELAY_MS } from "./limits.js";
import { RangeSet } from "./range-set.js";

/** With more gaps than this, the oldest close: a packet that late counts as a replay. */
const MAX_RANGES = 512;
/** A packet is reported in this many acknowledgements, so that losing some of them costs nothing. */
const REPEATS = 12;

/** Which packets have arrived. It is both the replay window and the source of acknowledgements. */
export class ReceivedPackets {
  /** When an acknowledgement must leave. */
  ackDueMs = Number.POSITIVE_INFINITY;
  largest = -1;
  private readonly numbers = new RangeSet();
  private forgottenBelow = 0;
  private timed = -1;
  private timedAtMs = 0;
  /** The lowest number that arrived before each recent acknowledgement, and since the last. */
  private readonly lowest: number[] = new Array<number>(REPEATS).fill(Number.POSITIVE_INFINITY);
  private turn = 0;

  /** Arrival times are reported from `originMs`, so they tell the peer the beat, but nothing of this host's uptime. */
  constructor(private readonly originMs: number) {}

  get owesAck(): boolean {
    return this.ackDueMs !== Number.POSITIVE_INFINITY;
  }

  isReplay(number: number): boolean {
    return number <= this.largest && (number < this.forgottenBelow || this.numbers.covers(number, number + 1));
  }

  record(number: number, wantsAck: boolean, atOnce: boolean, nowMs: number): void {
    const inOrder = number === this.largest + 1;
    this.largest = Math.max(this.largest, number);
    this.numbers.add(number, number + 1);
    if (this.numbers.count > MAX_RANGES) {
      this.forgottenBelow = this.numbers.startOf(MAX_RANGES / 4);
      this.numbers.removeBelow(this.forgottenBelow);
    }
    if (!wantsAck) return;
    this.lowest[this.turn] = Math.min(this.lowest[this.turn] ?? number, number);
    if (number > this.timed) {
      this.timed = number;
      this.timedAtMs = nowMs;
    }
    this.ackDueMs = Math.min(this.ackDueMs, atOnce || !inOrder ? nowMs : nowMs + MAX_ACK_DELAY_MS);
  }

  /** Has the last acknowledgement sent again, in case it went astray. */
  repeatAck(nowMs: number): void {
    if (this.timed >= 0) this.ackDueMs = nowMs;
  }

  takeAck(nowMs: number): AckFrame {
    const oldest = Math.min(this.timed, ...this.lowest);
    const ranges: number[] = [];
    for (let index = this.numbers.count - 1; index >= 0 && ranges.length < 2 * MAX_ACK_RANGES; index--) {
      if (this.numbers.endOf(index) <= oldest) break;
      ranges.push(this.numbers.endOf(index) - 1, this.numbers.startOf(index));
    }
    this.turn = (this.turn + 1) % REPEATS;
    this.lowest[this.turn] = Number.POSITIVE_INFINITY;
    this.ackDueMs = Number.POSITIVE_INFINITY;
    const arrivedMs = this.timedAtMs - this.originMs;
    return { kind: "ack", ranges, timed: this.timed, arrivedMs, heldMs: nowMs - this.timedAtMs };
  }
}
