import { Promises, sessionEnded } from "../../consistency/client/promises.js";
import { sleep, type Timer } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, ERRNO_CODES, FsError, messageOf } from "../../protocol/errors.js";
import type { Seen, Welcome } from "../../protocol/handshake.js";
import { LEASE_MS, PATIENCE_MS } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Interruptible } from "../file-system.js";
import { Condition, ignore, interruptible } from "../waiting.js";
import { type Dialer, type Dialled, RefusedError } from "./dialer.js";
import { type CallName, isSessionEnd, Link, type LinkPorts, type Reply, type Request } from "./link.js";
import { Meter, type Need } from "./meter.js";

/** How long a call that cannot do without the server rides out its silence. */
export const OUTAGE_MS = 20_000;
const RENEW_MS = LEASE_MS / 3;
/** The lease is watched this often, since a timer does not count the time that a laptop sleeps. */
const WATCH_MS = 1000;
const FLAPPING_SESSIONS = 2;
const REDIAL_MS = 500;
const REFUSED_REDIAL_MS = 10_000;

export interface SessionPorts extends LinkPorts {
  /** Throws a `RefusedError` if this cache must not talk to that server. */
  check(welcome: Welcome): void;
  seen(): Seen | undefined;
  began(link: Link): void;
  ended(): void;
  /** Nothing that was promised can be relied on, for now. */
  lapsed(): void;
  renewal(): Request<"renew">;
  renewed(reply: Reply<"renew">): void;
}

/** Keeps a session with the server whenever one can be had, and decides how long anyone waits for it. */
export class Session {
  link: Link | undefined;
  /** Why the last attempt to connect failed. */
  problem: string | undefined;
  readonly meter = new Meter();
  readonly #none: Promises;
  readonly #linkChanged = new Condition();
  readonly #closing = new AbortController();
  #silentSinceMs: number;
  #endedSessions = 0;
  #lastWaitEndMs = Number.NEGATIVE_INFINITY;
  #watch: Timer | undefined;
  #running: Promise<void> | undefined;

  constructor(
    private readonly platform: Platform,
    private readonly dialer: Dialer,
    private readonly ports: SessionPorts,
  ) {
    this.#silentSinceMs = platform.clock.nowMs();
    this.#none = new Promises(platform.clock, 0);
    this.#none.end();
  }

  get promises(): Promises {
    return this.link?.promises ?? this.#none;
  }

  /** Whether whatever can do without the server now does. */
  get isSilent(): boolean {
    return this.silentForMs() >= PATIENCE_MS;
  }

  silentForMs(): number {
    return this.link ? this.link.connection.silentForMs() : this.platform.clock.nowMs() - this.#silentSinceMs;
  }

  /** Keeps the record of outages. */
  noteSilence(isNeeded = this.meter.waits.size > 0): void {
    this.meter.outages.observe(this.platform.clock.nowMs(), this.silentForMs(), isNeeded);
  }

  /** How long it is since anyone was waiting for the server. */
  idleForMs(): number {
    return this.meter.waits.size > 0 ? 0 : this.platform.clock.nowMs() - this.#lastWaitEndMs;
  }

  start(): void {
    this.#running = this.#run();
  }

  /** Does `work` in the current session, or the next, and again if that ends first. */
  async withLink<T>(work: (link: Link) => Promise<T>): Promise<T> {
    for (;;) {
      if (this.#closing.signal.aborted) throw new FsError("EHOSTDOWN", "the client is closing");
      const link = this.link;
      if (!link) await this.#linkChanged.changed();
      else {
        try {
          return await work(link);
        } catch (error) {
          if (!isSessionEnd(error)) throw asFsError(error);
          if (this.link === link) await this.#linkChanged.changed();
        }
      }
    }
  }

  /** Waits for work that needs the server. False once the server has been silent for `limitMs`; the work goes on. */
  async attempt(limitMs: number, start: () => Promise<unknown>, caller?: Interruptible, need?: Need): Promise<boolean> {
    if (this.silentForMs() >= limitMs) {
      this.noteSilence(true);
      return false;
    }
    const [startMs, endedBefore] = [this.platform.clock.nowMs(), this.#endedSessions];
    let timer: Timer | undefined;
    const outcome = new Promise<boolean>((resolve, reject) => {
      const watch = (): void => {
        // A server that keeps starting again is heard from, and yet is of no more use than a silent one.
        const isFlapping = this.#endedSessions - endedBefore >= FLAPPING_SESSIONS;
        const leftMs = limitMs - (isFlapping ? this.platform.clock.nowMs() - startMs : this.silentForMs());
        if (this.isSilent) this.noteSilence(true);
        if (leftMs <= 0) resolve(false);
        else timer = this.platform.clock.after(Math.max(1, Math.min(leftMs, WATCH_MS)), watch);
      };
      watch();
      start().then(() => resolve(true), reject);
    });
    const wait = { sinceMs: startMs, caller, need };
    this.meter.waits.add(wait);
    try {
      return await interruptible(outcome, caller);
    } finally {
      this.meter.waits.delete(wait);
      this.#lastWaitEndMs = this.platform.clock.nowMs();
      timer?.cancel();
    }
  }

  /** For work without which a call cannot be answered: `EHOSTDOWN` after an outage. */
  async require(start: () => Promise<unknown>, caller?: Interruptible, need?: Need): Promise<void> {
    if (await this.attempt(OUTAGE_MS, start, caller, need)) return;
    throw new FsError("EHOSTDOWN", `that is not in the cache, and ${this.problem ?? "the server does not answer"}`);
  }

  /** One call that a user has asked for. */
  async ask<Name extends CallName>(name: Name, request: Request<Name>, traffic: Traffic): Promise<Reply<Name>> {
    let reply: Promise<Reply<Name>> | undefined;
    await this.require(() => {
      reply = this.withLink((link) => link.call(name, request, traffic).reply);
      return reply;
    });
    return reply as Promise<Reply<Name>>;
  }

  /** Waits briefly if there is something else to serve, and through an outage if not. */
  async consult(
    hasFallback: boolean,
    start: () => Promise<unknown>,
    caller?: Interruptible,
    need?: Need,
  ): Promise<void> {
    if (hasFallback) await this.attempt(PATIENCE_MS, start, caller, need);
    else await this.require(start, caller, need);
  }

  async close(unsent: boolean): Promise<void> {
    const link = this.link;
    if (link) {
      link.invalidator.flush();
      const goodbye = (): Promise<unknown> => link.call("goodbye", { unsent }, "renew").reply.catch(ignore);
      await this.attempt(PATIENCE_MS, goodbye);
    }
    this.#closing.abort(sessionEnded());
    this.link?.connection.close();
    this.#linkChanged.notify();
    await this.#running;
    await this.dialer.close();
  }

  async #run(): Promise<void> {
    const { clock, logger } = this.platform;
    const { signal } = this.#closing;
    while (!signal.aborted) {
      let dialled: Dialled | undefined;
      const startedAtMs = clock.nowMs();
      let gapMs = REDIAL_MS;
      try {
        dialled = await this.dialer.dial(this.ports.seen(), signal);
        if (signal.aborted) return;
        this.ports.check(dialled.welcome);
        this.problem = undefined;
        await this.#serve(dialled);
      } catch (error) {
        dialled?.connection.close();
        if (signal.aborted) return;
        if (this.problem !== messageOf(error)) logger.warn({}, messageOf(error));
        this.problem = messageOf(error);
        if (error instanceof RefusedError) {
          gapMs = REFUSED_REDIAL_MS;
          this.#silentSinceMs = Math.min(this.#silentSinceMs, clock.nowMs() - OUTAGE_MS);
        }
      }
      await sleep(clock, Math.max(0, startedAtMs + gapMs - clock.nowMs()), signal).catch(ignore);
    }
  }

  /** Resolves when the session ends. */
  #serve({ connection, beganAtMs }: Dialled): Promise<void> {
    const { clock } = this.platform;
    const link = new Link(this.platform, connection, beganAtMs, this.ports, this.meter);
    let renewAtMs = Number.NEGATIVE_INFINITY;
    let hadLease = true;
    let givenUpAfterMs = 0;
    const renew = async (): Promise<void> => {
      renewAtMs = Number.POSITIVE_INFINITY;
      const call = link.ask("renew", this.ports.renewal(), "renew", (reply, _, ticket) => {
        link.promises.renewed(ticket);
        renewAtMs = link.promises.hasLease ? ticket.sentAtMs + RENEW_MS : Number.NEGATIVE_INFINITY;
        this.ports.renewed(reply);
      });
      await link.vital(call.reply);
    };
    const watch = (): void => {
      this.#watch = clock.after(WATCH_MS, watch);
      this.noteSilence();
      if (link.promises.tick()) {
        renewAtMs = Number.NEGATIVE_INFINITY;
        connection.probe();
      }
      if (hadLease && !link.promises.hasLease) this.ports.lapsed();
      hadLease = link.promises.hasLease;
      const silentMs = connection.silentForMs();
      // The server has ended the session by now, and its name may have a new address.
      if (silentMs > LEASE_MS) {
        givenUpAfterMs = silentMs;
        connection.close();
      } else if (clock.nowMs() >= renewAtMs) void renew();
    };
    return new Promise((resolve) => {
      connection.onClose(() => {
        this.#watch?.cancel();
        this.link = undefined;
        this.#endedSessions++;
        this.#silentSinceMs = clock.nowMs() - givenUpAfterMs;
        this.ports.ended();
        this.#linkChanged.notify();
        resolve();
      });
      this.noteSilence();
      this.link = link;
      link.configure();
      this.ports.began(link);
      watch();
      this.#linkChanged.notify();
    });
  }
}

function asFsError(error: unknown): unknown {
  if (error instanceof FsError) return error;
  const code = codeOf(error);
  if (code === undefined) return error;
  return new FsError(ERRNO_CODES.find((errno) => errno === code) ?? "EIO", messageOf(error));
}
