import type { Clock } from "../platform/clock.js";
import type { Connection } from "./connection.js";
import { checkPriority } from "./limits.js";
import type { Transfer } from "./messages.js";
import { CALLEE_SLACK, check, describe, MAX_OPEN_REQUEST_BYTES, packBody, unpackBody } from "./rpc-checks.js";
import { type CallContext, RpcError, type RpcObserver, type Service } from "./rpc-types.js";
import { type Body, encodeBody, Kind, seal } from "./rpc-wire.js";
import { ProtocolError } from "./wire.js";

const MAX_ERROR_CHARACTERS = 1000;

export type AnyHandlers = Readonly<Record<string, (request: unknown, context: CallContext) => unknown>>;
export type ErrorListener = (error: unknown, method: string) => void;

class ServedCall implements CallContext {
  name = "unknown";
  bytes = 0;
  series: number | undefined;
  reply: Transfer | undefined;
  private controller: AbortController | undefined;
  abortCode: "ECANCELED" | "ECONNRESET" | undefined;

  constructor(
    readonly id: number,
    public priority: number,
    readonly startMs: number,
  ) {}

  get isAborted(): boolean {
    return this.abortCode !== undefined;
  }

  /** Made on demand: most handlers never look, and a signal costs more than the rest of a small call. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    this.signalAbort();
    return this.controller.signal;
  }

  readonly raise = (priority: number): void => {
    checkPriority(priority);
    this.priority = Math.min(this.priority, priority);
    this.reply?.raise(priority);
  };

  abort(code: "ECANCELED" | "ECONNRESET"): void {
    this.abortCode ??= code;
    this.signalAbort();
    this.reply?.cancel();
  }

  private signalAbort(): void {
    if (this.abortCode) this.controller?.abort(new RpcError(this.abortCode, `nobody waits for ${this.name} any more`));
  }
}

/** The calls that this side serves. One is open until its handler has returned and its reply is done. */
export class RpcCallee {
  private readonly open = new Map<number, ServedCall>();
  private openBytes = 0;

  constructor(
    private readonly connection: Connection,
    private readonly clock: Clock,
    private readonly service: Service,
    private readonly handlers: AnyHandlers,
    private readonly maxOpenCalls: number,
    private readonly listeners: { readonly onError?: ErrorListener; readonly observer?: RpcObserver },
  ) {}

  /** Throws `ProtocolError`. The handler starts before this returns, so calls start in the order of their arrival. */
  onRequest(id: number, body: Buffer, priority: number): void {
    if (this.open.has(id)) throw new ProtocolError("a call's number is in use");
    if (this.open.size >= 2 * CALLEE_SLACK * this.maxOpenCalls + 1024) throw new ProtocolError("refusals are ignored");
    const call = new ServedCall(id, priority, this.listeners.observer ? this.clock.nowMs() : 0);
    this.open.set(id, call);
    try {
      const result = this.dispatch(call, body);
      if (result instanceof Promise) {
        result.then(
          (reply) => this.succeed(call, reply),
          (error) => this.fail(call, error),
        );
      } else this.succeed(call, result);
    } catch (error) {
      this.fail(call, error);
    }
  }

  onRaise(id: number, priority: number): void {
    this.open.get(id)?.raise(priority);
  }

  onCancel(id: number): void {
    this.open.get(id)?.abort("ECANCELED");
  }

  close(): void {
    for (const call of this.open.values()) call.abort("ECONNRESET");
  }

  private dispatch(call: ServedCall, body: Buffer): unknown {
    if (this.open.size > CALLEE_SLACK * this.maxOpenCalls || this.openBytes > CALLEE_SLACK * MAX_OPEN_REQUEST_BYTES) {
      throw new RpcError("EBUSY", "too many calls are open");
    }
    const { value, bytes } = unpackBody(this.connection, body, "a request");
    call.bytes = bytes;
    this.openBytes += bytes;
    const [name, request]: unknown[] = Array.isArray(value) ? value : [];
    if (typeof name !== "string") throw new RpcError("EPROTO", "a request names no method");
    const method = Object.hasOwn(this.service, name) ? this.service[name] : undefined;
    if (!method || !this.handlers[name]) throw new RpcError("EPROTO", `there is no method ${name.slice(0, 64)}`);
    call.name = name;
    return this.handlers[name](check(method.request, request, `the request of ${name}`), call);
  }

  private succeed(call: ServedCall, reply: unknown): void {
    let body: Body | undefined;
    try {
      if (!call.isAborted) body = packBody(this.connection, reply, `the reply to ${call.name}`);
    } catch (error) {
      this.listeners.onError?.(error, call.name);
      this.fail(call, error);
      return;
    }
    this.end(call, body?.bytes ?? 0, undefined);
    this.answer(call, Kind.reply, body);
  }

  /** An error without a code is a bug on this side: the owner hears the details, and the peer does not. */
  private fail(call: ServedCall, error: unknown): void {
    const code = error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
    if (code === undefined) this.listeners.onError?.(error, call.name);
    const message = code === undefined ? `${call.name} failed` : describe(error).slice(0, MAX_ERROR_CHARACTERS);
    const told = code?.slice(0, 64) ?? "EIO";
    this.end(call, 0, told);
    this.answer(call, Kind.error, encodeBody([told, message]));
  }

  private end({ name, startMs, bytes: requestBytes, abortCode }: ServedCall, replyBytes: number, code?: string): void {
    const { observer } = this.listeners;
    const failure = abortCode ?? code;
    observer?.ended({ side: "served", name, startMs, endMs: this.clock.nowMs(), requestBytes, replyBytes, failure });
  }

  private answer(call: ServedCall, kind: Kind, body: Body | undefined): void {
    const onDone = (): void => {
      this.open.delete(call.id);
      this.openBytes -= call.bytes;
    };
    if (call.isAborted || this.connection.isClosed) {
      onDone();
      return;
    }
    try {
      call.reply = this.connection.send(seal(kind, call.id, body), {
        priority: call.priority,
        series: call.series,
        onDone,
      });
    } catch (error) {
      // The peer asks for far more than it takes. Closing is the only way left to tell it that no answer will come.
      this.listeners.onError?.(error, call.name);
      onDone();
      this.connection.close();
    }
  }
}
