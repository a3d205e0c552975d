import type { Clock } from "../platform/clock.js";
import { chargeFor, SendBudget } from "./flow-control.js";
import type { ControlFrame } from "./frames.js";
import { checkPriority, PRIORITIES } from "./limits.js";
import { type OutgoingTransfer, type SendOptions, type SendOutcome, TransportError } from "./messages.js";
import { type MessageOwner, OutgoingMessage, type Piece } from "./outgoing-message.js";
import type { SendPolicy } from "./rpc-types.js";
import { Scheduler } from "./scheduler.js";
import type { Writer } from "./wire.js";

const MAX_QUEUED_BYTES = 1024 * 1024 * 1024;

/** Outgoing messages, from `send` to their outcome, and the control frames that wait for a packet. */
export class Outbox implements MessageOwner {
  readonly scheduler: Scheduler;
  readonly controls: ControlFrame[] = [];
  readonly sentBytes: number[] = new Array<number>(PRIORITIES).fill(0);
  private readonly budget: SendBudget;
  private readonly open = new Set<OutgoingMessage>();
  /** Messages that flow control charges for. A cancelled one stays until the peer has heard of it. */
  private readonly started = new Map<number, OutgoingMessage>();
  private queuedCharge = 0;
  private nextId = 0;

  constructor(
    private readonly clock: Clock,
    policy: SendPolicy,
    private readonly peerMaxMessageBytes: number,
    private readonly wake: () => void,
  ) {
    this.budget = new SendBudget(peerMaxMessageBytes);
    this.scheduler = new Scheduler(policy, this.budget);
  }

  queuedBytes(): number[] {
    const bytes = new Array<number>(PRIORITIES).fill(0);
    for (const { priority, pendingBytes } of this.open) bytes[priority] = (bytes[priority] ?? 0) + pendingBytes;
    return bytes;
  }

  add(segments: readonly Buffer[], { priority, series, timeoutMs, onDone }: SendOptions): OutgoingTransfer {
    checkPriority(priority);
    const size = segments.reduce((sum, segment) => sum + segment.length, 0);
    if (size > this.peerMaxMessageBytes) {
      throw new TransportError("EMSGSIZE", `a message has ${size} bytes; the peer takes ${this.peerMaxMessageBytes}`);
    }
    if (this.queuedCharge > MAX_QUEUED_BYTES) throw new TransportError("ENOBUFS", "1 GB already waits to be sent");
    const message = new OutgoingMessage(this, segments, size, priority, series, onDone);
    if (timeoutMs !== undefined) message.timer = this.clock.after(timeoutMs, () => this.abandon(message, "timed-out"));
    this.open.add(message);
    this.queuedCharge += chargeFor(size);
    this.scheduler.add(message);
    this.wake();
    return message;
  }

  addControl(frame: ControlFrame): void {
    this.controls.push(frame);
    this.wake();
  }

  raise(message: OutgoingMessage, priority: number): void {
    checkPriority(priority);
    if (message.isDone || priority >= message.priority) return;
    const wasWaiting = this.scheduler.has(message);
    this.scheduler.remove(message);
    if (message.isStarted) {
      this.budget.charge(message.size, message.priority, -1);
      this.budget.charge(message.size, priority, 1);
    }
    message.priority = priority;
    if (wasWaiting) this.scheduler.add(message);
    this.wake();
  }

  abandon(message: OutgoingMessage, outcome: SendOutcome): void {
    if (message.isDone) return;
    if (message.isStarted) this.addControl({ kind: "cancel", id: message.id });
    this.finish(message, outcome);
  }

  write(message: OutgoingMessage, writer: Writer): Piece {
    if (!message.isStarted) {
      message.id = this.nextId++;
      message.firstSentMs = this.clock.nowMs();
      this.started.set(message.id, message);
      this.budget.charge(message.size, message.priority, 1);
    }
    const { unsentBytes, priority } = message;
    const start = writer.position;
    const piece = message.write(writer);
    if (unsentBytes > 0 && message.unsentBytes === 0) message.lastSentMs = this.clock.nowMs();
    this.sentBytes[priority] = (this.sentBytes[priority] ?? 0) + unsentBytes - message.unsentBytes;
    this.scheduler.onSent(message, writer.position - start);
    return piece;
  }

  onPieceAcked(piece: Piece): void {
    if (piece.message.isDone || !piece.message.markAcked(piece)) return;
    this.discharge(piece.message.id);
    this.finish(piece.message, "delivered");
  }

  onPieceLost(piece: Piece): void {
    if (piece.message.markLost(piece)) this.scheduler.addForRepair(piece.message);
  }

  onRaised(id: number, priority: number): void {
    this.started.get(id)?.raise(priority);
  }

  onRefused(id: number): void {
    const message = this.started.get(id);
    if (message && !message.isDone) this.abandon(message, "refused");
  }

  /** The peer holds nothing of this message any more. */
  discharge(id: number): void {
    const message = this.started.get(id);
    if (!message) return;
    this.started.delete(id);
    this.budget.charge(message.size, message.priority, -1);
  }

  close(): void {
    for (const message of this.open) this.finish(message, "closed");
  }

  private finish(message: OutgoingMessage, outcome: SendOutcome): void {
    this.scheduler.remove(message);
    this.open.delete(message);
    this.queuedCharge -= chargeFor(message.size);
    message.release();
    message.onDone?.(outcome);
  }
}
