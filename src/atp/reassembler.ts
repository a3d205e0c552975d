import { chargeFor, receiveLimitBytes } from "./flow-control.js";
import type { ControlFrame, DataFrame } from "./frames.js";
import { checkPriority, PRIORITIES } from "./limits.js";
import type { Message, Transfer } from "./messages.js";
import { RangeSet } from "./range-set.js";
import { ProtocolError } from "./wire.js";

/** A correct sender leaves a gap only where a packet was lost, which is far rarer than one in this many bytes. */
const BYTES_PER_GAP = 256;

interface Unfinished {
  readonly data: Buffer;
  readonly present: RangeSet;
  readonly beganMs: number;
  priority: number;
}

/** Puts incoming messages together, each exactly once, within the memory that flow control allows. */
export class Reassembler {
  readonly receivedBytes: number[] = new Array<number>(PRIORITIES).fill(0);
  onArriving: ((transfer: Transfer) => void) | undefined;
  private readonly unfinished = new Map<number, Unfinished>();
  private readonly finished = new RangeSet();
  /** Refused here, and not yet cancelled by the sender. */
  private readonly refused = new Set<number>();
  private readonly limitBytes: number;
  private chargedBytes = 0;

  constructor(
    private readonly maxMessageBytes: number,
    private readonly sendControl: (frame: ControlFrame) => void,
  ) {
    this.limitBytes = receiveLimitBytes(maxMessageBytes);
  }

  get isWaiting(): boolean {
    return this.unfinished.size > 0;
  }

  /** The rest of a refused message must not be acknowledged, or its sender could take it for delivered. */
  refuses(id: number): boolean {
    return this.refused.size > 0 && this.refused.has(id);
  }

  /** Returns the message that `frame` completes. Throws `ProtocolError`. */
  add(frame: DataFrame, nowMs: number): Message | undefined {
    const { id, size, offset, data, priority } = frame;
    const known = this.unfinished.get(id);
    if (!known && this.finished.covers(id, id + 1)) return undefined;
    if (size > this.maxMessageBytes) throw new ProtocolError(`a message of ${size} bytes is over the limit`);
    if (!known && data.length === size) {
      this.count(frame);
      this.finish(id);
      return { data: Buffer.from(data), priority, receivingMs: 0 };
    }
    const message = known ?? this.begin(frame, nowMs);
    if (message.data.length !== size) throw new ProtocolError("a message changed its size");
    if (!message.present.covers(offset, offset + data.length)) this.count(frame);
    message.data.set(data, offset);
    message.present.add(offset, offset + data.length);
    message.priority = Math.min(message.priority, priority);
    if (message.present.count > 8 + size / BYTES_PER_GAP) throw new ProtocolError("a message has too many gaps");
    if (!known) this.onArriving?.(this.transferOf(id, message));
    if (!message.present.covers(0, size)) return undefined;
    this.finish(id);
    return { data: message.data, priority: message.priority, receivingMs: nowMs - message.beganMs };
  }

  onCancelled(id: number): void {
    this.refused.delete(id);
    this.finish(id);
  }

  close(): void {
    this.unfinished.clear();
  }

  private count({ priority, data }: DataFrame): void {
    this.receivedBytes[priority] = (this.receivedBytes[priority] ?? 0) + data.length;
  }

  private begin({ id, size, priority }: DataFrame, beganMs: number): Unfinished {
    this.chargedBytes += chargeFor(size);
    if (this.chargedBytes + this.refused.size * chargeFor(0) > this.limitBytes) {
      throw new ProtocolError("the peer overran flow control");
    }
    const message = { data: Buffer.allocUnsafe(size), present: new RangeSet(), beganMs, priority };
    this.unfinished.set(id, message);
    return message;
  }

  private finish(id: number): void {
    this.release(id);
    if (this.finished.count > 1 + this.limitBytes / chargeFor(0))
      throw new ProtocolError("too many messages are missing");
  }

  private release(id: number): void {
    const message = this.unfinished.get(id);
    if (message) {
      this.unfinished.delete(id);
      this.chargedBytes -= chargeFor(message.data.length);
    }
    this.finished.add(id, id + 1);
  }

  private transferOf(id: number, message: Unfinished): Transfer {
    return {
      size: message.data.length,
      get priority(): number {
        return message.priority;
      },
      raise: (priority) => {
        checkPriority(priority);
        if (!this.unfinished.has(id) || priority >= message.priority) return;
        message.priority = priority;
        this.sendControl({ kind: "raise", id, priority });
      },
      cancel: () => {
        if (!this.unfinished.has(id)) return;
        this.release(id);
        this.refused.add(id);
        this.sendControl({ kind: "refuse", id });
      },
    };
  }
}
