import type { Clock } from "../platform/clock.js";
import type { Connection } from "./connection.js";
import type { Message } from "./messages.js";
import { type AnyHandlers, type ErrorListener, RpcCallee } from "./rpc-callee.js";
import { RpcCaller } from "./rpc-caller.js";
import { DEFAULT_MAX_OPEN_CALLS } from "./rpc-checks.js";
import type { Call, Caller, CallOptions, Handlers, ReplyOf, RequestOf, RpcObserver, Service } from "./rpc-types.js";
import { Kind, unseal } from "./rpc-wire.js";
import { ProtocolError } from "./wire.js";

export interface RpcOptions {
  /** Further calls wait their turn, by priority. Both sides should use the same figure. */
  readonly maxOpenCalls?: number;
  /** Hears of a handler's error that has no `code`, a reply that cannot be sent, and a message that is not RPC. */
  readonly onError?: ErrorListener;
  /** Hears of every call that ends, in either direction. `RpcTally` is one. */
  readonly observer?: RpcObserver;
}

/** Calls in both directions over one connection. A request is one message, so it takes effect at most once. */
export class Rpc<Remote extends Service, Local extends Service> implements Caller<Remote> {
  private readonly caller: RpcCaller;
  private readonly callee: RpcCallee;

  constructor(
    private readonly connection: Connection,
    clock: Clock,
    private readonly remote: Remote,
    local: Local,
    handlers: Handlers<Local>,
    private readonly options: RpcOptions = {},
  ) {
    const maxOpenCalls = options.maxOpenCalls ?? DEFAULT_MAX_OPEN_CALLS;
    if (!(maxOpenCalls >= 1)) throw new RangeError("at least one call must be allowed to be open");
    this.caller = new RpcCaller(connection, clock, maxOpenCalls, options.observer);
    this.callee = new RpcCallee(connection, clock, local, handlers as AnyHandlers, maxOpenCalls, options);
    connection.onMessage((message) => this.onMessage(message));
    connection.onClose(() => {
      this.caller.close();
      this.callee.close();
    });
  }

  /** Buffers of 256 bytes or more in a request or a reply are not copied, and must not change while it is in flight. */
  call<Name extends keyof Remote & string>(
    name: Name,
    request: RequestOf<Remote[Name]>,
    options: CallOptions,
  ): Call<ReplyOf<Remote[Name]>> {
    const method = this.remote[name];
    if (!method) throw new RangeError(`the peer's service has no method ${name}`);
    return this.caller.call(name, method.reply, request, options) as Call<ReplyOf<Remote[Name]>>;
  }

  private onMessage({ data, priority, receivingMs }: Message): void {
    if (this.connection.isClosed) return;
    try {
      const envelope = unseal(data);
      const { kind, id, body } = envelope;
      if (kind === Kind.request) this.callee.onRequest(id, body, priority);
      else if (kind === Kind.reply || kind === Kind.error) this.caller.onAnswer(envelope, receivingMs);
      else if (kind === Kind.raise) this.callee.onRaise(id, priority);
      else if (kind === Kind.cancel) this.callee.onCancel(id);
      else throw new ProtocolError(`unknown kind of RPC message ${kind}`);
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error;
      this.options.onError?.(error, "a message");
      this.connection.abort();
    }
  }
}
