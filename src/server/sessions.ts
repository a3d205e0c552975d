import { type Connection, Rpc } from "../atp/index.js";
import { BatchOrder, Consistency, type Peer, type Session } from "../consistency/server/index.js";
import type { Timer } from "../platform/clock.js";
import { codeOf, messageOf } from "../protocol/errors.js";
import { LEASE_MS, PATIENCE_MS } from "../protocol/limits.js";
import { type ClientService, clientService, type ServerService, serverService } from "../protocol/services.js";
import type { Services } from "./calls/caller.js";
import { createHandlers, type Line } from "./calls/handlers.js";
import { Roster } from "./roster.js";

/** When, after a start, devices that had a session are told that it is gone. Any one datagram may be lost. */
const RESET_TIMES_MS = [0, 250, 1000, 2000, 10_000];

/** Turns connections into sessions, and remembers across a restart who had one. */
export class Sessions {
  private readonly services: Services;
  private readonly roster: Roster;
  private readonly timers = new Set<Timer>();
  /** Devices that had a session before the restart, and have not returned. */
  private readonly missing = new Map<number, Buffer>();
  private readonly leaving = new WeakSet<Session>();
  private isClosed = false;

  constructor(base: Omit<Services, "consistency">) {
    const { platform, ledger, devices } = base;
    for (const [device, { ticket }] of devices.all()) if (ticket) this.missing.set(device, ticket);
    const consistency = new Consistency({
      clock: platform.clock,
      expected: this.missing.keys(),
      withCommitted: (device, marks, install) =>
        ledger.read(async (view) => {
          const updates = marks.flatMap(({ upTo, unsent }) => (unsent ? [upTo, unsent.version] : [upTo]));
          const settled = await devices.settledUpdates(view, device, updates);
          install((update) => settled.has(update));
        }),
      ended: (session, peer, error) => this.ended(session, peer, error),
    });
    this.services = { ...base, consistency };
    this.roster = new Roster(platform.clock);
  }

  report(): ReturnType<Roster["report"]> {
    const { devices, consistency, ledger } = this.services;
    return this.roster.report(devices.all(), [consistency], [ledger]);
  }

  /** Tells the devices that had a session that it is gone, so that they come back at once. */
  summon(reset: (ticket: Buffer) => void): void {
    if (this.missing.size === 0) return;
    for (const delayMs of RESET_TIMES_MS)
      this.later(delayMs, () => this.missing.forEach((ticket) => void reset(ticket)));
    this.later(LEASE_MS, () => {
      for (const device of this.missing.keys()) void this.services.devices.disconnected(device, false);
      this.missing.clear();
    });
  }

  accept(connection: Connection): void {
    const { platform, devices, consistency } = this.services;
    const device = devices.withKey(connection.peerKey);
    if (device === undefined || this.isClosed) {
      connection.close();
      return;
    }
    this.missing.delete(device);
    const peer: Peer = {
      call: (name, request, options) => rpc.call(name, request, options),
      silentForMs: () => connection.silentForMs(),
      probe: () => connection.probe(),
      close: () => connection.close(),
    };
    const session = consistency.open({ device, deviceName: devices.get(device).name }, peer);
    const handlers = createHandlers(
      { ...this.services, session, batches: new BatchOrder() },
      this.line(session, connection),
    );
    const rpc = new Rpc<ClientService, ServerService>(
      connection,
      platform.clock,
      clientService,
      serverService,
      handlers,
      {
        observer: this.roster.enter(device, connection),
        onError: (error, method) => {
          const level = (codeOf(error) ?? "EIO") === "EIO" ? "error" : "debug";
          platform.logger[level]({ device: session.deviceName, method, cause: messageOf(error) }, "a call failed");
        },
      },
    );
    connection.onClose(() => consistency.end(session));
    platform.logger.debug({ device: session.deviceName }, "a session began");
  }

  /** Ends every session, though not in the record: the next start waits for these devices. */
  close(): void {
    this.isClosed = true;
    for (const timer of this.timers) timer.cancel();
    this.services.consistency.close();
  }

  private line(session: Session, connection: Connection): Line {
    const { devices, consistency } = this.services;
    let address = connection.peerAddress;
    const first = devices.connected(session.device, connection.ticket());
    return {
      recorded: () => {
        const { host, port } = connection.peerAddress;
        if (!session.ended && (host !== address.host || port !== address.port)) {
          address = { host, port };
          void devices.connected(session.device, connection.ticket());
        }
        return first;
      },
      setPolicy: (policy) => connection.setPolicy(policy),
      goodbye: async (unsent) => {
        this.leaving.add(session);
        consistency.goodbye(session, unsent);
        await devices.disconnected(session.device, true);
        // The reply has yet to get there.
        if (!this.isClosed) this.later(PATIENCE_MS, () => connection.close());
      },
    };
  }

  private ended(session: Session, peer: Peer, error: unknown): void {
    const { devices, platform } = this.services;
    if (this.leaving.has(session)) return;
    peer.close();
    if (this.isClosed) return;
    if (error === undefined || codeOf(error) === "ECONNRESET") {
      platform.logger.debug({ device: session.deviceName }, "a session ended");
    } else
      platform.logger.warn({ device: session.deviceName, cause: messageOf(error) }, "ended a session after an error");
    // A newer session that replaces this one must not leave a moment in which the record shows none.
    this.later(0, () => {
      const isBack = this.services.consistency.sessionOf(session.device) !== undefined;
      if (!isBack && devices.get(session.device).ticket) void devices.disconnected(session.device, false);
    });
  }

  private later(delayMs: number, action: () => void): void {
    const timer = this.services.platform.clock.after(delayMs, () => {
      this.timers.delete(timer);
      action();
    });
    this.timers.add(timer);
  }
}
