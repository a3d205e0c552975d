import type { Handlers } from "../atp/index.js";
import { sessionEnded } from "../consistency/client/promises.js";
import { BatchOrder, Consistency, type Peer, type Session, Visit } from "../consistency/server/index.js";
import type { Timer } from "../platform/clock.js";
import { codeOf, messageOf } from "../protocol/errors.js";
import { LEASE_MS } from "../protocol/limits.js";
import type { ServerService } from "../protocol/services.js";
import { Access } from "./access.js";
import type { Caller, Services } from "./calls/caller.js";
import { type Channel, createHandlers, type SessionHooks } from "./calls/handlers.js";
import { vetClaims } from "./calls/vetting.js";
import type { View } from "./ledger/view.js";
import { lackedBy } from "./stores/errors.js";

/** When, after a start, devices that had a session are told that it is gone. Any one datagram may be lost. */
const RESET_TIMES_MS = [0, 250, 1000, 2000, 10_000];

/** One volume's sessions. It remembers, across a restart or a move, who had one. */
export class Sessions {
  readonly services: Services;
  private readonly timers = new Set<Timer>();
  /** Devices that had a session before the volume was opened, and have not returned. */
  private readonly missing = new Map<number, Buffer>();
  private readonly leaving = new WeakSet<Session>();
  private isClosed = false;

  constructor(base: Omit<Services, "consistency">, maxPromises: () => number) {
    const { platform, ledger, devices } = base;
    for (const [device, { ticket }] of devices.all()) if (ticket) this.missing.set(device, ticket);
    const consistency = new Consistency({
      clock: platform.clock,
      expected: this.missing.keys(),
      maxPromises,
      withCommitted: (device, marks, install, locked) =>
        ledger.read(async (view) => {
          const updates = marks.flatMap(({ upTo, latest, unsent = latest }) =>
            unsent ? [upTo, unsent.version] : [upTo],
          );
          const settled = await devices.settledUpdates(view, device, updates);
          const refused = await vetClaims(view, base.volume, this.accessOf(view, device), marks, locked);
          install((update) => settled.has(update), refused);
        }),
      ended: (session, peer, error) => this.ended(session, peer, error),
    });
    this.services = { ...base, consistency };
  }

  /** With `reset`, tells the devices that had a session that it is gone, so that they come back at once. */
  summon(reset: ((ticket: Buffer) => void) | undefined): void {
    if (this.missing.size === 0) return;
    for (const delayMs of reset ? RESET_TIMES_MS : [])
      this.later(delayMs, () => this.missing.forEach((ticket) => void reset?.(ticket)));
    this.later(LEASE_MS, () => {
      for (const device of this.missing.keys()) void this.services.devices.disconnected(device);
      this.missing.clear();
    });
  }

  open(device: number, channel: Channel): { handlers: Handlers<ServerService>; end(): void } {
    const { platform, people, consistency } = this.services;
    if (this.isClosed) throw sessionEnded();
    this.missing.delete(device);
    const session = consistency.open({ device, deviceName: people.device(device).name }, channel);
    const caller: Caller = {
      ...this.services,
      session,
      batches: new BatchOrder(),
      accessTo: (view) => this.accessOf(view, device),
      visit: (signal, interest) => new Visit(consistency, session, signal, interest),
      outlet: channel.outlet,
    };
    platform.logger.debug({ device: session.deviceName }, "a session began");
    return {
      handlers: createHandlers(caller, channel, this.hooks(session, channel)),
      end: () => consistency.end(session),
    };
  }

  /** Ends every session, though not in the record: whoever opens the volume next waits for these devices. */
  close(): void {
    this.isClosed = true;
    for (const timer of this.timers) timer.cancel();
    this.services.consistency.close();
  }

  private accessOf(view: View, device: number): Access {
    const { people } = this.services;
    return new Access(view, people.principalOf(device), device);
  }

  private hooks(session: Session, channel: Channel): SessionHooks {
    const { devices, consistency } = this.services;
    let ticket = channel.ticket();
    const first = devices.connected(session.device, ticket);
    return {
      recorded: () => {
        if (!session.ended && ticket !== channel.ticket()) {
          ticket = channel.ticket();
          void devices.connected(session.device, ticket);
        }
        return first;
      },
      goodbye: async (unsent, kept) => {
        this.leaving.add(session);
        channel.leave();
        consistency.goodbye(session, unsent);
        await devices.disconnected(session.device, kept);
      },
    };
  }

  private ended(session: Session, peer: Peer, error: unknown): void {
    const { devices, platform } = this.services;
    if (this.leaving.has(session)) return;
    peer.close(lackedBy(error));
    if (this.isClosed) return;
    if (error === undefined || codeOf(error) === "ECONNRESET") {
      platform.logger.debug({ device: session.deviceName }, "a session ended");
    } else
      platform.logger.warn({ device: session.deviceName, cause: messageOf(error) }, "ended a session after an error");
    // A newer session that replaces this one must not leave a moment in which the record shows none.
    this.later(0, () => {
      const isBack = this.services.consistency.sessionOf(session.device) !== undefined;
      if (!isBack && devices.get(session.device).ticket) void devices.disconnected(session.device);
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
