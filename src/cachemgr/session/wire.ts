import {
  type Call,
  type CallOptions,
  type Connection,
  type Handlers,
  type ReplyOf,
  type RequestOf,
  Rpc,
} from "../../atp/index.js";
import { sessionEnded } from "../../consistency/client/promises.js";
import type { Platform } from "../../platform/platform.js";
import { messageOf } from "../../protocol/errors.js";
import {
  bySession,
  type ClientLine,
  clientLine,
  type ServerLine,
  type Standing,
  serverLine,
} from "../../protocol/lines.js";
import { type ClientService, clientService } from "../../protocol/services.js";
import { ignore } from "../waiting.js";
import type { Meter } from "./meter.js";

/** A session, as its wire knows it. */
export interface Rider {
  readonly handlers: Handlers<ClientService>;
  /** The session is over, and the server knows. */
  end(): void;
}

interface Seat {
  rider?: Rider;
  /** Resolves when it has a rider, or never will. */
  readonly taken: Promise<void>;
  settle(): void;
}

/** The client's end of a line: one connection to one server, which carries a session for each of its volumes. */
export class Wire {
  readonly #rpc: Rpc<ServerLine, ClientLine>;
  readonly #seats = new Map<number, Seat>();
  #lastNumber = 0;

  constructor(
    { clock, logger }: Platform,
    readonly connection: Connection,
    /** The name by which servers know this one. */
    readonly server: string,
    meter: Meter,
    heard: (standing: Standing) => Promise<void>,
  ) {
    const handlers: Handlers<ClientLine> = {
      ...bySession(clientService, (number) => this.#handlersOf(number)),
      ended: async ({ session, lacking }) => {
        if (lacking)
          meter.storeOutage = { server, store: lacking, atMs: clock.nowMs(), storedBytes: meter.storedBytes };
        await this.#seats.get(session)?.taken;
        this.#vacate(session)?.end();
        return {};
      },
      standing: (standing) => heard(standing).then(() => ({})),
    };
    this.#rpc = new Rpc(connection, clock, serverLine, clientLine, handlers, {
      observer: meter.rpc,
      onError: (error, method) => logger.error({ method, error: messageOf(error) }, "a call from the server failed"),
    });
    connection.onClose(() => {
      for (const number of [...this.#seats.keys()]) this.#vacate(number)?.end();
    });
  }

  get isEmpty(): boolean {
    return ![...this.#seats.values()].some((seat) => seat.rider);
  }

  call<Name extends keyof ServerLine>(
    name: Name,
    request: RequestOf<ServerLine[Name]>,
    options: CallOptions,
  ): Call<ReplyOf<ServerLine[Name]>> {
    return this.#rpc.call(name, request, options);
  }

  /** A number for a session that is about to be asked for. `seat` or `leave` must follow. */
  reserve(): number {
    let settle: () => void = ignore;
    const taken = new Promise<void>((resolve) => {
      settle = resolve;
    });
    this.#seats.set(++this.#lastNumber, { taken, settle });
    return this.#lastNumber;
  }

  /** False if the connection has closed since. */
  seat(number: number, rider: Rider): boolean {
    const seat = this.#seats.get(number);
    if (!seat) return false;
    seat.rider = rider;
    seat.settle();
    return true;
  }

  /** With `tell`, the server may have the session, and is asked to end it. */
  leave(number: number, tell: boolean): void {
    if (!this.#seats.has(number)) return;
    this.#vacate(number);
    if (tell) this.call("detach", { session: number }, { priority: 0 }).reply.catch(ignore);
  }

  #vacate(number: number): Rider | undefined {
    const seat = this.#seats.get(number);
    this.#seats.delete(number);
    seat?.settle();
    return seat?.rider;
  }

  /** The server's first call in a session can overtake its reply to `attach`. */
  #handlersOf(number: number): Handlers<ClientService> | Promise<Handlers<ClientService>> {
    const seat = this.#seats.get(number);
    if (!seat) throw sessionEnded();
    return seat.rider?.handlers ?? seat.taken.then(() => this.#handlersOf(number));
  }
}
