import type { Timer } from "../platform/clock.js";
import { writeDataHeader } from "./frames.js";
import type { OutgoingTransfer, SendOutcome } from "./messages.js";
import { RangeSet } from "./range-set.js";
import type { Writer } from "./wire.js";

/** The bytes of a message that one packet carried. */
export interface Piece {
  readonly message: OutgoingMessage;
  readonly start: number;
  readonly end: number;
}

export interface MessageOwner {
  raise(message: OutgoingMessage, priority: number): void;
  abandon(message: OutgoingMessage, outcome: SendOutcome): void;
}

/** One message at its sender: what is unsent, what is lost and what is acknowledged. */
export class OutgoingMessage implements OutgoingTransfer {
  /** Given when its first byte leaves, so that flow control also bounds the gaps among the identifiers. */
  id = -1;
  isDone = false;
  firstSentMs = Number.NaN;
  lastSentMs = Number.NaN;
  timer: Timer | undefined;
  /** Its place in the scheduler. */
  isShort = false;
  /** An earlier message of its series was waiting when it came. */
  isFollower = false;
  turnBytes = 0;
  previous: OutgoingMessage | undefined;
  next: OutgoingMessage | undefined;
  private sentUpTo = 0;
  private lost: RangeSet | undefined;
  private acked: RangeSet | undefined;
  private segmentIndex = 0;
  private segmentStart = 0;

  constructor(
    private readonly owner: MessageOwner,
    private segments: readonly Buffer[],
    readonly size: number,
    public priority: number,
    readonly series: number | undefined,
    readonly onDone: ((outcome: SendOutcome) => void) | undefined,
  ) {}

  get isStarted(): boolean {
    return this.id >= 0;
  }

  get unsentBytes(): number {
    return this.size - this.sentUpTo;
  }

  get hasMoreToSend(): boolean {
    return this.sentUpTo < this.size || this.lost !== undefined;
  }

  /** Unsent, or sent and not known to have arrived along with everything before it. */
  get pendingBytes(): number {
    return this.size - (this.acked?.startOf(0) === 0 ? this.acked.endOf(0) : 0);
  }

  raise(priority: number): void {
    this.owner.raise(this, priority);
  }

  cancel(): void {
    this.owner.abandon(this, "cancelled");
  }

  /** Writes one frame, of lost bytes if there are any. */
  write(writer: Writer): Piece {
    const lost = this.lost;
    const start = lost ? lost.startOf(0) : this.sentUpTo;
    const end = start + writeDataHeader(writer, this, start, (lost ? lost.endOf(0) : this.size) - start);
    this.copy(writer, start, end);
    if (lost) {
      lost.removeBelow(end);
      if (lost.count === 0) this.lost = undefined;
    } else this.sentUpTo = end;
    return { message: this, start, end };
  }

  /** Returns whether the whole message has now arrived. */
  markAcked({ start, end }: Piece): boolean {
    if (end - start === this.size) return true;
    this.acked ??= new RangeSet();
    this.acked.add(start, end);
    return this.acked.covers(0, this.size);
  }

  /** Returns whether there is anything to send again. */
  markLost({ start, end }: Piece): boolean {
    if (this.isDone || this.acked?.covers(start, end)) return false;
    this.lost ??= new RangeSet();
    this.lost.add(start, end);
    return true;
  }

  release(): void {
    this.isDone = true;
    this.segments = [];
    this.timer?.cancel();
  }

  private copy(writer: Writer, start: number, end: number): void {
    if (start < this.segmentStart) {
      this.segmentIndex = 0;
      this.segmentStart = 0;
    }
    for (let position = start; position < end; ) {
      const segment = this.segments[this.segmentIndex];
      if (!segment) throw new Error("a buffer shrank or was transferred while it was being sent");
      const from = position - this.segmentStart;
      const count = Math.min(segment.length - from, end - position);
      if (count > 0) {
        writer.buffer.set(new Uint8Array(segment.buffer, segment.byteOffset + from, count), writer.position);
        writer.position += count;
        position += count;
      } else {
        this.segmentIndex++;
        this.segmentStart += segment.length;
      }
    }
  }
}
