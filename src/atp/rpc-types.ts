import type { z } from "zod";

/** How one side divides its link among messages. Priority 0 is the most urgent. */
export interface SendPolicy {
  /** For each priority, the fraction of the link that it gets even while more urgent messages wait. */
  readonly minimumShares: readonly number[];
  readonly sendPeriodMs: number;
  /** Within a priority, let a short message pass a long one. False is the paper's first in, first out. */
  readonly shortFirst: boolean;
}

export interface Method {
  readonly request: z.ZodType;
  readonly reply: z.ZodType;
}

export type Service = Readonly<Record<string, Method>>;
export type RequestOf<M extends Method> = z.infer<M["request"]>;
export type ReplyOf<M extends Method> = z.infer<M["reply"]>;

export interface CallOptions {
  readonly priority: number;
  /** Makes the request a part of that series of messages. */
  readonly series?: number | undefined;
  /** Fails the call with `ETIMEDOUT` if it has not been answered by then. */
  readonly timeoutMs?: number;
  /** Hears where the time went, if the call is answered. */
  readonly onAnswered?: (times: CallTimes, wasRaised: boolean) => void;
}

/** A call's time, as its caller sees it, in four parts that follow each other. */
export interface CallTimes {
  readonly requestQueuedMs: number;
  readonly requestSendMs: number;
  /** Until the reply's first packet: the round trip, the handler and the peer's queue. */
  readonly replyWaitMs: number;
  readonly replySendMs: number;
}

/** A call that this side `made`, from the asking to the answer, or `served`, from its arrival until its handler ended. */
export interface EndedCall {
  readonly side: "made" | "served";
  /** A method of the service, or `unknown` for a request that was refused before it had named one. */
  readonly name: string;
  readonly startMs: number;
  readonly endMs: number;
  readonly requestBytes: number;
  readonly replyBytes: number;
  /** The error's code, if it failed. */
  readonly failure: string | undefined;
}

export interface RpcObserver {
  /** Called once for each call. It must be quick, and must not throw. */
  ended(call: EndedCall): void;
}

export interface Call<Reply> {
  /** Rejects with an `RpcError`. */
  readonly reply: Promise<Reply>;
  /** Moves the request, or the reply, to a more urgent priority. A less urgent one is ignored. */
  raise(priority: number): void;
  /** Rejects `reply` with `ECANCELED` and stops both messages. The handler may have run. */
  cancel(): void;
}

export interface CallContext {
  /** The priority at which the reply will travel. It follows raises. */
  readonly priority: number;
  /** Aborted when the caller cancels or the connection closes. */
  readonly signal: AbortSignal;
  /** May be set, for the reply to be a part of that series of messages. */
  series?: number | undefined;
  /** Raises this call from the serving side. */
  raise(priority: number): void;
}

export type Handlers<S extends Service> = {
  readonly [Name in keyof S]: (
    request: RequestOf<S[Name]>,
    context: CallContext,
  ) => Promise<ReplyOf<S[Name]>> | ReplyOf<S[Name]>;
};

export interface Caller<S extends Service> {
  call<Name extends keyof S & string>(
    name: Name,
    request: RequestOf<S[Name]>,
    options: CallOptions,
  ): Call<ReplyOf<S[Name]>>;
}

export interface LinkStats {
  /** The estimate of what this side can send. */
  readonly bandwidthBytesPerSecond: number;
  /** The fastest that data has lately reached the peer. On a short path, a burst can put the estimate far above the truth. */
  readonly deliveredBytesPerSecond: number;
  /** What has lately arrived from the peer, at its fastest. */
  readonly receiveBytesPerSecond: number;
  readonly roundTripMs: number;
  readonly minRoundTripMs: number;
  /** Message bytes that wait or are unacknowledged, for each priority. */
  readonly queuedBytes: readonly number[];
  /** Message bytes since the connection began, for each priority. */
  readonly sentBytes: readonly number[];
  readonly receivedBytes: readonly number[];
  readonly lostPackets: number;
}

/**
 * A handler that throws an error with a string `code` sends that code and its message to the caller. RPC's own codes are
 * `ECANCELED`, `ETIMEDOUT`, `ECONNRESET` (the connection closed), `EPROTO` (a message failed its schema), `EMSGSIZE` and
 * `EBUSY` (too many open calls). Any other error arrives as `EIO`.
 */
export class RpcError extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
    this.name = "RpcError";
  }
}
