import type { Call, Connection, Handlers, ReplyOf, RequestOf } from "../../atp/index.js";
import { Invalidator, type InvalidatorPorts } from "../../consistency/client/invalidator.js";
import { Promises, sessionEnded, type Ticket } from "../../consistency/client/promises.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, messageOf } from "../../protocol/errors.js";
import type { Grant } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import {
  type PriorityTable,
  priorityOf,
  replyPolicyOf,
  sendPolicyOf,
  type Traffic,
} from "../../protocol/priorities.js";
import type { ClientService, ServerService } from "../../protocol/services.js";
import { ignore } from "../waiting.js";
import type { Meter } from "./meter.js";
import type { Attachment } from "./switchboard.js";
import type { Wire } from "./wire.js";

export type CallName = keyof ServerService;
export type Request<Name extends CallName> = RequestOf<ServerService[Name]>;
export type Reply<Name extends CallName> = ReplyOf<ServerService[Name]>;
/** The calls whose replies bring promises. */
type GrantingName = { [Name in CallName]: Reply<Name> extends { serial: number } ? Name : never }[CallName];

/** Takes a promise from the reply that is being applied. */
export type Accept = (id: Id, grant: Omit<Grant, "node">) => void;

interface AskOptions<Name extends GrantingName> {
  readonly ready?: (reply: Reply<Name>) => Promise<unknown>;
  readonly series?: number | undefined;
}

export interface LinkPorts extends Omit<InvalidatorPorts, "send"> {
  priorities(): PriorityTable;
  hasUpdates(id: Id): boolean;
  handlers(link: Link): Handlers<ClientService>;
}

const MIN_PART_BYTES = 32 * 1024;
const MAX_PART_BYTES = 2 * 1024 * 1024;
const FAST_BYTES_PER_SECOND = 16 * 1024 * 1024;
export const MAX_WINDOW_BYTES = 24 * 1024 * 1024;

/** How to cut up a transfer so that it fills a link, yet little is lost by cancelling it. */
export interface Pace {
  readonly partBytes: number;
  readonly windowBytes: number;
  /** What the link carries in a round trip. */
  readonly roundTripBytes: number;
  /** Sending a few chunks again costs less than keeping track of every one. */
  readonly isFast: boolean;
}

/** One session with one volume's server: its calls, its promises and its invalidations. */
export class Link {
  readonly promises: Promises;
  readonly invalidator: Invalidator;
  readonly wire: Wire;
  readonly connection: Connection;
  /** Counts the session's batches of updates. */
  batches = 0;
  /** False once the server has shown that it is older than patches. */
  takesPatches = true;
  readonly number: number;
  readonly #calls = new Set<Call<unknown>>();
  #isOpen = true;

  constructor(
    private readonly platform: Platform,
    readonly volume: number,
    { wire, number, beganAtMs }: Attachment,
    private readonly ports: LinkPorts,
    readonly meter: Meter,
    private readonly onEnd: () => void,
  ) {
    [this.wire, this.connection, this.number] = [wire, wire.connection, number];
    this.promises = new Promises(platform.clock, beganAtMs, ports.hasUpdates);
    this.invalidator = new Invalidator(platform.clock, {
      markOf: ports.markOf,
      isPrivate: ports.isPrivate,
      send: (invalidation) => this.vital(this.call("invalidate", invalidation, "invalidate").reply),
    });
    this.#isOpen = wire.seat(number, { handlers: ports.handlers(this), end: () => this.#end() });
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  /** Ends the session, and with `tell` says so to the server. */
  close(tell = true): void {
    this.wire.leave(this.number, tell);
    this.#end();
  }

  priorityOf(traffic: Traffic): number {
    return priorityOf(this.ports.priorities(), traffic);
  }

  /** Gives both ends the priority table. */
  configure(): void {
    this.connection.setPolicy(sendPolicyOf(this.ports.priorities()));
    const policy = replyPolicyOf(this.ports.priorities());
    const request = {
      ...policy,
      minimumShares: [...policy.minimumShares],
      callbackPriority: this.priorityOf("callback"),
      pullPriority: this.priorityOf("pull"),
    };
    void this.vital(this.call("configure", request, "renew").reply);
  }

  call<Name extends CallName>(
    name: Name,
    request: Request<Name>,
    traffic: Traffic,
    series?: number,
  ): Call<Reply<Name>> {
    if (!this.#isOpen) return { reply: Promise.reject(sessionEnded()), raise: ignore, cancel: ignore };
    const call = this.wire.call(name, [this.number, request] as never, {
      priority: this.priorityOf(traffic),
      series,
      onAnswered: (times, wasRaised) => this.meter.answered(traffic, times, wasRaised),
    }) as Call<Reply<Name>>;
    this.#calls.add(call);
    const reply = call.reply.then(
      (answer) => {
        this.#calls.delete(call);
        return answer;
      },
      (error: unknown) => {
        this.#calls.delete(call);
        if (isSessionEnd(error)) this.close(false);
        throw this.#isOpen ? error : sessionEnded();
      },
    );
    return { reply, raise: call.raise, cancel: call.cancel };
  }

  /**
   * A call whose reply is applied in one step, after `ready` and after the callbacks that the server sent before it, and
   * only if the session has not ended.
   */
  ask<Name extends GrantingName, Result>(
    name: Name,
    request: Request<Name>,
    traffic: Traffic,
    apply: (reply: Reply<Name>, accept: Accept, ticket: Ticket) => Result,
    { ready, series }: AskOptions<Name> = {},
  ): Call<Result> {
    const ticket = this.promises.open();
    const call = this.call(name, request, traffic, series);
    const applied = async (): Promise<Result> => {
      try {
        const reply = await call.reply;
        const { serial } = reply as { serial: number };
        if (ready) await ready(reply);
        await this.promises.reached(serial);
        if (!this.isOpen) throw sessionEnded();
        return apply(reply, (id, grant) => this.promises.accept(id, grant, serial, ticket), ticket);
      } finally {
        this.promises.close(ticket);
      }
    };
    return { reply: applied(), raise: (priority) => call.raise(priority), cancel: () => call.cancel() };
  }

  /** For a call without which the two sides would disagree: if it fails, the session starts again. */
  async vital(reply: Promise<unknown>): Promise<void> {
    try {
      await reply;
    } catch (error) {
      if (isSessionEnd(error)) return;
      this.platform.logger.warn({ error: messageOf(error) }, "the server failed a call; starting a new session");
      this.close();
    }
  }

  pace(direction: "up" | "down"): Pace {
    const stats = this.connection.stats();
    const rate = direction === "up" ? stats.bandwidthBytesPerSecond : stats.receiveBytesPerSecond;
    const partBytes = Math.round(Math.min(MAX_PART_BYTES, Math.max(MIN_PART_BYTES, rate / 16)));
    const roundTripBytes = Math.round((rate * stats.minRoundTripMs) / 1000);
    const window = Math.min(0.3 * rate, 5 * partBytes) + 4 * roundTripBytes;
    const windowBytes = Math.round(Math.min(MAX_WINDOW_BYTES, Math.max(8 * partBytes, window)));
    return { partBytes, windowBytes, roundTripBytes, isFast: rate >= FAST_BYTES_PER_SECOND };
  }

  #end(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    this.promises.end();
    this.invalidator.end();
    if (!this.connection.isClosed) for (const call of this.#calls) call.cancel();
    this.onEnd();
  }
}

export function isSessionEnd(error: unknown): boolean {
  return codeOf(error) === "ECONNRESET";
}
