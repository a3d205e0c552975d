import { z } from "zod";
import type { Clock, Timer } from "../platform/clock.js";
import type { Connection } from "./connection.js";
import { checkPriority, PRIORITIES, SHORT_MESSAGE_BYTES } from "./limits.js";
import { type OutgoingTransfer, TransportError } from "./messages.js";
import { check, describe, MAX_OPEN_REQUEST_BYTES, packBody, unpackBody } from "./rpc-checks.js";
import { type Call, type CallOptions, RpcError, type RpcObserver } from "./rpc-types.js";
import { type Body, type Envelope, Kind, seal } from "./rpc-wire.js";

/** Each priority may open this part of the limit even when it is reached, so bulk calls cannot shut out urgent ones. */
const RESERVED_PART = 1 / 64;
const MAX_WAITING_CALLS = 262_144;

const errorSchema = z.tuple([z.string().max(64), z.string()]);

class PendingCall implements Call<unknown> {
  readonly reply: Promise<unknown>;
  resolve: (reply: unknown) => void = () => {};
  reject: (error: unknown) => void = () => {};
  /** Until it is sent. */
  body: Body | undefined;
  bytes = 0;
  request: OutgoingTransfer | undefined;
  isAcknowledged = false;
  hasEnded = false;
  wasRaised = false;
  wasRaisedInFlight = false;
  timer: Timer | undefined;

  constructor(
    private readonly owner: RpcCaller,
    readonly id: number,
    readonly name: string,
    readonly schema: z.ZodType,
    public priority: number,
    readonly series: number | undefined,
    readonly calledMs: number,
    readonly onAnswered: CallOptions["onAnswered"],
  ) {
    this.reply = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }

  readonly raise = (priority: number): void => this.owner.raise(this, priority);
  readonly cancel = (): void => this.owner.abandon(this, "ECANCELED", "was cancelled");
}

/** The calls that this side makes. */
export class RpcCaller {
  private readonly open = new Map<number, PendingCall>();
  private readonly openAt: number[] = new Array<number>(PRIORITIES).fill(0);
  private readonly waiting = Array.from({ length: PRIORITIES }, () => new Set<PendingCall>());
  private waitingCount = 0;
  private openBytes = 0;
  private nextId = 0;

  constructor(
    private readonly connection: Connection,
    private readonly clock: Clock,
    private readonly maxOpenCalls: number,
    private readonly observer: RpcObserver | undefined,
  ) {}

  call(name: string, schema: z.ZodType, request: unknown, options: CallOptions): Call<unknown> {
    const { priority, series, timeoutMs, onAnswered } = options;
    checkPriority(priority);
    const call = new PendingCall(this, this.nextId++, name, schema, priority, series, this.clock.nowMs(), onAnswered);
    try {
      if (this.connection.isClosed) throw closedDuring(call);
      if (this.waitingCount >= MAX_WAITING_CALLS) throw new RpcError("EBUSY", "too many calls are waiting");
      call.body = packBody(this.connection, [name, request], `the request of ${name}`);
    } catch (error) {
      this.fail(call, error);
      return call;
    }
    call.bytes = call.body.bytes;
    if (timeoutMs !== undefined) {
      call.timer = this.clock.after(timeoutMs, () => this.abandon(call, "ETIMEDOUT", `took over ${timeoutMs} ms`));
    }
    this.waiting[priority]?.add(call);
    this.waitingCount++;
    this.startWaiting();
    return call;
  }

  onAnswer({ kind, id, body }: Envelope, receivingMs: number): void {
    const call = this.open.get(id);
    if (!call) return;
    this.remove(call);
    this.report(call, receivingMs);
    try {
      const what = `the reply to ${call.name}`;
      const { value, bytes } = unpackBody(this.connection, body, what);
      if (kind !== Kind.reply) throw new RpcError(...check(errorSchema, value, what));
      call.resolve(check(call.schema, value, what));
      this.end(call, bytes, undefined);
    } catch (error) {
      this.fail(call, error);
    }
    this.startWaiting();
  }

  raise(call: PendingCall, priority: number): void {
    checkPriority(priority);
    if (priority >= call.priority) return;
    call.wasRaised = true;
    if (this.waiting[call.priority]?.delete(call)) {
      call.priority = priority;
      this.waiting[priority]?.add(call);
      this.startWaiting();
    } else if (this.open.has(call.id)) {
      this.count(call, -1);
      call.priority = priority;
      this.count(call, 1);
      call.request?.raise(priority);
      call.wasRaisedInFlight = !call.isAcknowledged;
      this.notify(Kind.raise, call.id, priority);
    }
  }

  abandon(call: PendingCall, code: string, why: string): void {
    const wasOpen = this.open.has(call.id);
    this.remove(call);
    if (wasOpen) {
      call.request?.cancel();
      this.notify(Kind.cancel, call.id, 0);
    }
    this.fail(call, new RpcError(code, `${call.name} ${why}`));
    this.startWaiting();
  }

  close(): void {
    for (const call of [...this.open.values(), ...this.waiting.flatMap((calls) => [...calls])]) {
      this.remove(call);
      this.fail(call, closedDuring(call));
    }
  }

  private fail(call: PendingCall, cause: unknown): void {
    const error = cause instanceof RpcError ? cause : new RpcError("EPROTO", describe(cause));
    call.reject(error);
    this.end(call, 0, error.code);
  }

  private end(call: PendingCall, replyBytes: number, failure: string | undefined): void {
    if (call.hasEnded) return;
    call.hasEnded = true;
    const { name, calledMs: startMs, bytes: requestBytes } = call;
    this.observer?.ended({ side: "made", name, startMs, endMs: this.clock.nowMs(), requestBytes, replyBytes, failure });
  }

  private report({ request, calledMs, wasRaised, onAnswered }: PendingCall, replySendMs: number): void {
    // A peer that answers what it cannot have had yet gets no figures.
    if (!onAnswered || !request || Number.isNaN(request.lastSentMs)) return;
    const { firstSentMs, lastSentMs } = request;
    const replyWaitMs = Math.max(0, this.clock.nowMs() - replySendMs - lastSentMs);
    const [requestQueuedMs, requestSendMs] = [firstSentMs - calledMs, lastSentMs - firstSentMs];
    onAnswered({ requestQueuedMs, requestSendMs, replyWaitMs, replySendMs }, wasRaised);
  }

  private startWaiting(): void {
    if (this.connection.isClosed) return;
    for (let priority = 0; priority < PRIORITIES && this.waitingCount > 0; priority++) {
      const calls = this.waiting[priority];
      if (!calls?.size) continue;
      for (const call of calls) {
        if (!this.hasRoomFor(call)) break;
        calls.delete(call);
        this.waitingCount--;
        this.start(call);
      }
    }
  }

  private hasRoomFor({ priority, bytes }: PendingCall): boolean {
    const atPriority = this.openAt[priority] ?? 0;
    if (this.open.size >= this.maxOpenCalls && atPriority + 1 > RESERVED_PART * this.maxOpenCalls) return false;
    if (this.openBytes + bytes <= MAX_OPEN_REQUEST_BYTES || this.open.size === 0) return true;
    const isFavoured = bytes <= SHORT_MESSAGE_BYTES || atPriority === 0;
    return isFavoured && this.openBytes + bytes <= 2 * MAX_OPEN_REQUEST_BYTES;
  }

  private start(call: PendingCall): void {
    const segments = seal(Kind.request, call.id, call.body);
    call.body = undefined;
    this.open.set(call.id, call);
    this.count(call, 1);
    this.connection.expectAnswer(true);
    try {
      call.request = this.connection.send(segments, {
        priority: call.priority,
        series: call.series,
        onDone: () => this.onRequestDone(call),
      });
    } catch (error) {
      this.remove(call);
      this.fail(call, new RpcError("EBUSY", describe(error)));
    }
  }

  /** A raise that overtook its request found no call to raise, so it is repeated. */
  private onRequestDone(call: PendingCall): void {
    call.isAcknowledged = true;
    if (call.wasRaisedInFlight && this.open.has(call.id)) this.notify(Kind.raise, call.id, call.priority);
  }

  /** Raising and cancelling are advice: a connection too full or too closed to carry them loses nothing. */
  private notify(kind: Kind, id: number, priority: number): void {
    try {
      this.connection.send(seal(kind, id), { priority });
    } catch (error) {
      if (!(error instanceof TransportError)) throw error;
    }
  }

  private remove(call: PendingCall): void {
    call.timer?.cancel();
    if (this.waiting[call.priority]?.delete(call)) this.waitingCount--;
    if (!this.open.delete(call.id)) return;
    this.count(call, -1);
    if (this.open.size === 0) this.connection.expectAnswer(false);
  }

  private count({ priority, bytes }: PendingCall, sign: 1 | -1): void {
    this.openAt[priority] = (this.openAt[priority] ?? 0) + sign;
    this.openBytes += sign * bytes;
  }
}

function closedDuring({ name }: PendingCall): RpcError {
  return new RpcError("ECONNRESET", `the connection closed before ${name} was answered`);
}
