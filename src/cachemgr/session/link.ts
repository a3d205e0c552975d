import { type Call, type Connection, type Handlers, type ReplyOf, type RequestOf, Rpc } from "../../atp/index.js";
import { Invalidator, type InvalidatorPorts } from "../../consistency/client/invalidator.js";
import { Promises, sessionEnded, type Ticket } from "../../consistency/client/promises.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, messageOf } from "../../protocol/errors.js";
import type { Grant } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { type PriorityTable, priorityOf, sendPolicyOf, type Traffic } from "../../protocol/priorities.js";
import { type ClientService, clientService, type ServerService, serverService } from "../../protocol/services.js";
import type { Meter } from "./meter.js";

export type CallName = keyof ServerService;
export type Request<Name extends CallName> = RequestOf<ServerService[Name]>;
export type Reply<Name extends CallName> = ReplyOf<ServerService[Name]>;
/** The calls whose replies bring promises. */
type GrantingName = { [Name in CallName]: Reply<Name> extends { serial: number } ? Name : never }[CallName];

/** Takes a promise from the reply that is being applied. */
export type Accept = (id: Id, grant: Omit<Grant, "node">) => void;

export interface LinkPorts extends Omit<InvalidatorPorts, "send"> {
  priorities(): PriorityTable;
  hasUpdates(id: Id): boolean;
  handlers(link: Link): Handlers<ClientService>;
}

const MIN_PART_BYTES = 32 * 1024;
const MAX_PART_BYTES = 1024 * 1024;
const MAX_WINDOW_BYTES = 24 * 1024 * 1024;

/** How to cut up a transfer so that it fills a link, yet little is lost by cancelling it. */
export interface Pace {
  readonly partBytes: number;
  readonly windowBytes: number;
}

/** One session with the server: its connection, its promises and its invalidations. */
export class Link {
  readonly promises: Promises;
  readonly invalidator: Invalidator;
  readonly #rpc: Rpc<ServerService, ClientService>;

  constructor(
    private readonly platform: Platform,
    readonly connection: Connection,
    beganAtMs: number,
    private readonly ports: LinkPorts,
    readonly meter: Meter,
  ) {
    this.promises = new Promises(platform.clock, beganAtMs, ports.hasUpdates);
    this.invalidator = new Invalidator(platform.clock, {
      markOf: ports.markOf,
      isPrivate: ports.isPrivate,
      send: (invalidation) => this.vital(this.call("invalidate", invalidation, "invalidate").reply),
    });
    this.#rpc = new Rpc(connection, platform.clock, serverService, clientService, ports.handlers(this), {
      observer: meter.rpc,
      onError: (error, method) =>
        platform.logger.error({ method, error: messageOf(error) }, "a call from the server failed"),
    });
    connection.onClose(() => {
      this.promises.end();
      this.invalidator.end();
    });
  }

  get isOpen(): boolean {
    return !this.connection.isClosed;
  }

  priorityOf(traffic: Traffic): number {
    return priorityOf(this.ports.priorities(), traffic);
  }

  /** Gives both ends the priority table. */
  configure(): void {
    const policy = sendPolicyOf(this.ports.priorities());
    this.connection.setPolicy(policy);
    const request = {
      ...policy,
      minimumShares: [...policy.minimumShares],
      callbackPriority: this.priorityOf("callback"),
      pullPriority: this.priorityOf("pull"),
    };
    void this.vital(this.call("configure", request, "renew").reply);
  }

  call<Name extends CallName>(name: Name, request: Request<Name>, traffic: Traffic): Call<Reply<Name>> {
    return this.#rpc.call(name, request, {
      priority: this.priorityOf(traffic),
      onAnswered: (times, wasRaised) => this.meter.answered(traffic, times, wasRaised),
    });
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
    ready?: Promise<unknown>,
  ): Call<Result> {
    const ticket = this.promises.open();
    const call = this.call(name, request, traffic);
    const applied = async (): Promise<Result> => {
      try {
        const reply = await call.reply;
        const { serial } = reply as { serial: number };
        if (ready) await ready;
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
      this.connection.close();
    }
  }

  pace(direction: "up" | "down"): Pace {
    const stats = this.connection.stats();
    const rate = direction === "up" ? stats.bandwidthBytesPerSecond : stats.receiveBytesPerSecond;
    const partBytes = Math.round(Math.min(MAX_PART_BYTES, Math.max(MIN_PART_BYTES, rate / 16)));
    const window = rate * (0.3 + (4 * stats.minRoundTripMs) / 1000);
    return { partBytes, windowBytes: Math.round(Math.min(MAX_WINDOW_BYTES, Math.max(8 * partBytes, window))) };
  }
}

export function isSessionEnd(error: unknown): boolean {
  return codeOf(error) === "ECONNRESET";
}
