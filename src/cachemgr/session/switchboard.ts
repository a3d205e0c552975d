import type { Call, Connection } from "../../atp/index.js";
import { sleep } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, messageOf, SetupError } from "../../protocol/errors.js";
import type { Seen, Welcome } from "../../protocol/handshake.js";
import { isReadOnly } from "../../protocol/ids.js";
import { LEASE_MS } from "../../protocol/limits.js";
import type { Attached, Standing } from "../../protocol/lines.js";
import { ignore } from "../waiting.js";
import { type Dialer, HANDSHAKE_MS, noAnswer, RefusedError } from "./dialer.js";
import type { Meter } from "./meter.js";
import { Wire } from "./wire.js";

/** How long one server may be silent before another is asked. */
const TURN_MS = 1500;
const MAX_REDIRECTIONS = 3;
const RESTORED =
  "has gone back to an older copy of its data; copy what you need out of this mount, then mount with a new invitation";

/** The volume has been removed. */
export class GoneError extends RefusedError {}

export interface Attachment extends Attached {
  readonly wire: Wire;
  /** Reserved on the wire. */
  readonly number: number;
  readonly beganAtMs: number;
}

export interface SwitchboardPorts {
  /** Throws a `RefusedError` if this cache must not talk to that server. */
  welcomed(welcome: Welcome): void;
  /** As last heard. Empty with a single one. */
  servers(): readonly string[];
  heard(standing: Standing): Promise<void>;
  closed(connection: Connection): void;
}

/** Finds the server that has a volume, and keeps one wire to each server that is in use. */
export class Switchboard {
  readonly #wires = new Set<Wire>();
  /** By the address that was dialled, and by the server's own name. */
  readonly #byName = new Map<string, Wire>();
  readonly #dialling = new Map<string, Promise<Wire>>();
  /** Where each volume was last found. */
  readonly #homes = new Map<number, string>();
  readonly #closing = new AbortController();
  /** For each server that has not answered well since it failed, the number of that failure. */
  readonly #failures = new Map<string, number>();
  #failureCount = 0;

  constructor(
    private readonly platform: Platform,
    private readonly dialer: Dialer,
    private readonly meter: Meter,
    private readonly ports: SwitchboardPorts,
  ) {}

  connections(): Connection[] {
    return [...this.#wires].map((wire) => wire.connection);
  }

  /** One attempt to begin a session. Throws a `SetupError`. */
  async attach(volume: number, seen: Seen | undefined): Promise<Attachment> {
    const { server: invited } = this.dialer;
    let server = this.#homes.get(volume) ?? this.#choose([invited, ...this.ports.servers()]) ?? invited;
    this.#homes.delete(volume);
    for (let hops = 0; hops <= MAX_REDIRECTIONS; hops++) {
      const wire = await this.#reach(server);
      const [number, beganAtMs] = [wire.reserve(), this.platform.clock.nowMs()];
      const call = wire.call("attach", { session: number, volume, seen }, { priority: 0 });
      const reply = await this.#whileHeard(wire, server, call).catch((error: unknown) => {
        wire.leave(number, error instanceof SetupError);
        this.#noteFailure(server);
        throw explain(error, server);
      });
      this.#failures.delete(server);
      if ("elsewhere" in reply) {
        wire.leave(number, false);
        server = reply.elsewhere;
        continue;
      }
      this.#homes.set(volume, server);
      void this.ports.heard(reply.standing);
      return { ...reply, wire, number, beganAtMs };
    }
    throw new SetupError("the servers disagree about which of them has the volume");
  }

  /** Asks another server whether a volume has left this silent one. */
  async hasMoved(volume: number, silent: Wire): Promise<boolean> {
    const asked = this.#choose(this.ports.servers().filter((server) => server !== silent.server));
    if (asked === undefined) return false;
    try {
      const wire = await this.#reach(asked);
      const { server } = await this.#whileHeard(wire, asked, wire.call("locate", { volume }, { priority: 0 }));
      this.#failures.delete(asked);
      if (server === undefined || server === silent.server) return false;
      this.#homes.set(volume, isReadOnly(volume) ? asked : server);
      return true;
    } catch {
      this.#noteFailure(asked);
      return false;
    }
  }

  async close(): Promise<void> {
    this.#closing.abort();
    for (const connection of this.connections()) connection.close();
    await Promise.allSettled(this.#dialling.values());
    await this.dialer.close();
  }

  get #hasChoice(): boolean {
    return this.ports.servers().length > 1;
  }

  /** One that has not failed, best of all one that answers now, or else the one that failed longest ago. */
  #choose(servers: readonly string[]): string | undefined {
    const rank = (server: string): number =>
      this.#failures.get(server) ??
      ((this.#byName.get(server)?.connection.silentForMs() ?? TURN_MS) < TURN_MS ? -1 : 0);
    return servers.toSorted((a, b) => rank(a) - rank(b))[0];
  }

  /** A server whose line has closed may have stopped, and to find that out by dialling it would take a whole turn. */
  #forget(server: string): void {
    this.#byName.delete(server);
    if (!this.#hasChoice) return;
    this.#noteFailure(server);
    for (const [volume, home] of this.#homes) if (home === server) this.#homes.delete(volume);
  }

  #noteFailure(server: string): void {
    this.#failures.set(server, ++this.#failureCount);
  }

  /** If there are others to ask, it does not wait long. The handshake goes on, and a later call finds its wire. */
  async #reach(server: string): Promise<Wire> {
    const known = this.#byName.get(server);
    if (known) return known;
    const dialling = this.#dialling.get(server) ?? this.#dial(server).finally(() => this.#dialling.delete(server));
    this.#dialling.set(server, dialling);
    const impatience = async (): Promise<never> => {
      await sleep(this.platform.clock, TURN_MS, this.#closing.signal);
      throw noAnswer(server);
    };
    try {
      return await (this.#hasChoice ? Promise.race([dialling, impatience()]) : dialling);
    } catch (error) {
      this.#noteFailure(server);
      throw error;
    }
  }

  async #dial(address: string): Promise<Wire> {
    const { connection, welcome } = await this.dialer.dial(address, this.#closing.signal);
    try {
      this.#closing.signal.throwIfAborted();
      this.ports.welcomed(welcome);
    } catch (error) {
      connection.close();
      throw error;
    }
    const same = welcome.server ? this.#byName.get(welcome.server) : undefined;
    if (same) connection.close();
    const wire = same ?? new Wire(this.platform, connection, welcome.server, this.meter, this.ports.heard);
    this.#byName.set(address, wire).set(welcome.server || address, wire);
    if (same) return same;
    this.#wires.add(wire);
    connection.onClose(() => {
      this.#wires.delete(wire);
      for (const [name, other] of this.#byName) if (other === wire) this.#forget(name);
      this.ports.closed(connection);
    });
    return wire;
  }

  /** Gives up on a silent server, and on its wire too unless sessions on it still have their leases. */
  #whileHeard<Reply>(wire: Wire, server: string, call: Call<Reply>): Promise<Reply> {
    const { clock } = this.platform;
    return new Promise((resolve, reject) => {
      const watch = (): void => {
        const silentMs = wire.connection.silentForMs();
        if (silentMs < (this.#hasChoice ? TURN_MS : HANDSHAKE_MS)) {
          timer = clock.after(TURN_MS / 3, watch);
          return;
        }
        reject(noAnswer(server));
        call.cancel();
        if (silentMs >= (wire.isEmpty ? HANDSHAKE_MS : LEASE_MS)) wire.connection.close();
      };
      let timer = clock.after(TURN_MS / 3, watch);
      call.reply
        .then(resolve, reject)
        .finally(() => timer.cancel())
        .catch(ignore);
    });
  }
}

function explain(error: unknown, server: string): SetupError {
  if (error instanceof SetupError) return error;
  if (codeOf(error) === "ERESTORED") return new RefusedError(`the server at ${server} ${RESTORED}`);
  if (codeOf(error) === "ESTALE") return new GoneError(messageOf(error));
  return new SetupError(`the server at ${server} cannot serve: ${messageOf(error)}`);
}
