import { type Connection, Rpc, type RpcObserver } from "../atp/index.js";
import type { Handlers, ReplyOf, RequestOf } from "../atp/rpc-types.js";
import { sessionEnded } from "../consistency/client/promises.js";
import type { Timer } from "../platform/clock.js";
import { numberKey } from "../platform/database.js";
import { codeOf, FsError, messageOf } from "../protocol/errors.js";
import { isReadOnly, NONE } from "../protocol/ids.js";
import { PATIENCE_MS } from "../protocol/limits.js";
import {
  type Attached,
  bySession,
  type ClientLine,
  clientLine,
  type ServerLine,
  type Standing,
  serverLine,
} from "../protocol/lines.js";
import { type ServerService, serverService } from "../protocol/services.js";
import type { Office } from "./administration/office.js";
import { registryHandlers } from "./administration/registry-handlers.js";
import type { Channel } from "./calls/handlers.js";
import { CATALOGUE } from "./registry/tables.js";
import { findSnapshot, openFrozenSession } from "./snapshots/frozen-session.js";
import { isOutage } from "./volumes/keyspace.js";

export const MAX_SESSIONS = 1024;
/** How long a line stays open without a session. */
const IDLE_MS = 10_000;

interface Tenant {
  readonly handlers: Handlers<ServerService>;
  /** False if its volume must serve nothing more. */
  isUsable?(): boolean;
  end(): void;
}

/** One connection of one device, and the sessions on it. */
export class Line {
  private readonly rpc: Rpc<ClientLine, ServerLine>;
  private readonly tenants = new Map<number, Tenant>();
  private idle: Timer | undefined;
  private told: Omit<Standing, "revision"> | undefined;

  constructor(
    private readonly office: Office,
    readonly connection: Connection,
    readonly device: number,
    observer: RpcObserver,
  ) {
    const { clock, logger } = office.platform;
    const handlers: Handlers<ServerLine> = {
      ...bySession(serverService, (number) => this.handlersOf(number)),
      ...registryHandlers(office, device, () => this.rest()),
      attach: (request) => this.attach(request).catch(asBusy),
      detach: ({ session }) => {
        this.tenants.get(session)?.end();
        return {};
      },
      locate: async ({ volume }) => {
        this.rest();
        await office.registry.refresh().catch(asBusy);
        return { server: isReadOnly(volume) ? office.tenure.self : office.tenure.ownerOf(volume) };
      },
    };
    this.rpc = new Rpc(connection, clock, clientLine, serverLine, handlers, {
      observer,
      onError: (error, method) => {
        const level = (codeOf(error) ?? "EIO") === "EIO" ? "error" : "debug";
        logger[level]({ device: office.people.device(device).name, method, cause: messageOf(error) }, "a call failed");
      },
    });
    connection.onClose(() => {
      for (const tenant of this.tenants.values()) tenant.end();
      this.idle?.cancel();
    });
    this.rest();
  }

  /**
   * Tells the device of any change to its user's teams or to the servers. Waits for its answer only while that is quick.
   * Returns whether the user's rights may have changed.
   */
  async inform(): Promise<boolean> {
    const [before, standing] = [this.told, this.standing()];
    if (!before || JSON.stringify(before) === JSON.stringify(this.told)) return false;
    const { reply } = this.rpc.call("standing", standing, { priority: 0 });
    await new Promise<void>((resolve) => {
      const timer = this.office.platform.clock.after(PATIENCE_MS, resolve);
      const answered = (): void => {
        timer.cancel();
        resolve();
      };
      reply.then(answered, answered);
    });
    return JSON.stringify(before.principal) !== JSON.stringify(standing.principal);
  }

  private standing(): Standing {
    const { people, registry, tenure } = this.office;
    this.told = { principal: people.principalOf(this.device), servers: tenure.servers() };
    return { revision: registry.revision, ...this.told };
  }

  private handlersOf(number: number): Handlers<ServerService> {
    const tenant = this.tenants.get(number);
    if (tenant?.isUsable?.() === false) tenant.end();
    if (!tenant || !this.tenants.has(number)) throw sessionEnded();
    return tenant.handlers;
  }

  private async attach({
    session,
    volume,
    seen,
  }: RequestOf<ServerLine["attach"]>): Promise<ReplyOf<ServerLine["attach"]>> {
    const { office, device } = this;
    this.rest();
    this.checkRoom(session);
    if (isReadOnly(volume)) {
      const snapshot = await findSnapshot(office, volume);
      return this.admit(session, { run: "frozen", highestId: NONE }, (channel) =>
        openFrozenSession(office, snapshot, device, channel),
      );
    }
    const found = await office.volumes.find(volume);
    if (!found) return { elsewhere: this.whereIs(volume) };
    const welcome = await found.welcome(device, seen);
    if (!welcome) throw Object.assign(new Error("the volume has gone back to an older copy"), { code: "ERESTORED" });
    return this.admit(session, welcome, (channel) => ({
      ...found.sessions.open(device, channel),
      isUsable: found.isUsable,
    }));
  }

  private whereIs(volume: number): string {
    const { registry, tenure } = this.office;
    const record = registry.get(CATALOGUE, numberKey(volume));
    if (!record || record.removed || record.releases) throw new FsError("ESTALE", "that volume has been removed");
    const owner = tenure.ownerOf(volume);
    if (owner === undefined || owner === tenure.self) throw new FsError("EAGAIN", "no server has the volume just now");
    return owner;
  }

  private checkRoom(number: number): void {
    if (this.connection.isClosed) throw sessionEnded();
    if (this.tenants.has(number)) throw new FsError("EINVAL", `session ${number} exists`);
    if (this.tenants.size >= MAX_SESSIONS)
      throw new FsError("EBUSY", `a device uses at most ${MAX_SESSIONS} volumes of one server at a time`);
  }

  private admit(number: number, welcome: Omit<Attached, "standing">, open: (channel: Channel) => Tenant): Attached {
    const { connection, rpc } = this;
    this.checkRoom(number);
    let known = { address: connection.peerAddress, ticket: connection.ticket() };
    const ticket = (): Buffer => {
      if (known.address !== connection.peerAddress)
        known = { address: connection.peerAddress, ticket: connection.ticket() };
      return known.ticket;
    };
    const leave = (): boolean => {
      this.rest();
      return this.tenants.delete(number);
    };
    const channel: Channel = {
      call: (name, request, options) => rpc.call(name, [number, request] as never, options) as never,
      silentForMs: () => connection.silentForMs(),
      roundTripMs: () => connection.stats().minRoundTripMs,
      probe: () => connection.probe(),
      setPolicy: (policy) => connection.setPolicy(policy),
      outlet: () => connection.stats(),
      ticket,
      leave,
      close: (lacking) => {
        if (leave()) rpc.call("ended", { session: number, lacking }, { priority: 0 }).reply.catch(() => undefined);
      },
    };
    this.tenants.set(number, open(channel));
    return { ...welcome, standing: this.standing() };
  }

  private rest(): void {
    this.idle?.cancel();
    if (this.connection.isClosed) return;
    this.idle = this.office.platform.clock.after(IDLE_MS, () => {
      if (this.tenants.size === 0) this.connection.close();
    });
  }
}

function asBusy(error: unknown): never {
  if (isOutage(error)) throw new FsError("EAGAIN", "the server cannot reach its database");
  throw codeOf(error) === "EHOSTDOWN" ? new FsError("EAGAIN", "the volume is changing servers") : error;
}
