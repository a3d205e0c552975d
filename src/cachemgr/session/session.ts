import { Promises, sessionEnded } from "../../consistency/client/promises.js";
import { sleep, type Timer } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, ERRNO_CODES, FsError, messageOf } from "../../protocol/errors.js";
import type { Seen } from "../../protocol/handshake.js";
import { PATIENCE_MS, SHARED_PROMISE_MS } from "../../protocol/limits.js";
import type { Attached } from "../../protocol/lines.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Interruptible } from "../file-system.js";
import { Condition, ignore, interruptible } from "../waiting.js";
import { RefusedError, RevokedError } from "./dialer.js";
import { LeaseKeeper, type LeasePorts, WATCH_MS } from "./lease-keeper.js";
import { type CallName, isSessionEnd, Link, type LinkPorts, type Reply, type Request } from "./link.js";
import type { Meter, Need } from "./meter.js";
import { type Attachment, GoneError, type Switchboard } from "./switchboard.js";

/** How long a call that cannot do without the server rides out its silence. */
export const OUTAGE_MS = 20_000;
const FLAPPING_SESSIONS = 2;
const REDIAL_MS = 500;
const REFUSED_REDIAL_MS = 10_000;

export interface SessionPorts extends LinkPorts, LeasePorts {
  seen(volume: number): Seen | undefined;
  /** Throws a `RefusedError` if this cache must not use that volume. */
  check(volume: number, attached: Attached): void;
  began(link: Link): void;
  ended(link: Link): void;
  /** The volume has been removed. */
  gone(volume: number): void;
  revoked(): void;
  /** Whether the volume has unsent updates, or anything else that its server must go on hearing of. */
  isNeeded(volume: number): boolean;
  /** What its server must keep after a goodbye too, and what it need not. */
  farewell(volume: number): Omit<Request<"goodbye">, "unsent">;
  waking(): void;
  /** The session's silence has begun, ended or got in someone's way. */
  observe(isNeeded?: boolean): void;
}

/** Keeps a session with one volume whenever one is wanted and can be had, and decides how long anyone waits for it. */
export class Session {
  link: Link | undefined;
  /** Why the last attempt to connect failed. */
  problem: string | undefined;
  /** A server has said so, and none has let this device in since. */
  isRevoked = false;
  usedAtMs = 0;
  /** The server had been silent when the present link was made. */
  wasSilent = false;
  readonly #none: Promises;
  readonly #linkChanged = new Condition();
  readonly #closing = new AbortController();
  /** The problems since the last session began. */
  readonly #logged = new Set<string>();
  #keeper: LeaseKeeper | undefined;
  #silentSinceMs: number;
  #endedSessions = 0;
  #users = 0;
  #isWanted = false;
  #isGone = false;
  #running: Promise<void> | undefined;

  constructor(
    private readonly platform: Platform,
    readonly volume: number,
    private readonly switchboard: Switchboard,
    readonly meter: Meter,
    private readonly ports: SessionPorts,
    /** The root volume's session, unless this is that. It is always wanted, and so knows how the network is. */
    private readonly root: Session | undefined,
  ) {
    this.#silentSinceMs = platform.clock.nowMs();
    this.#none = new Promises(platform.clock, 0);
    this.#none.end();
  }

  get promises(): Promises {
    return this.link?.promises ?? this.#none;
  }

  /** Its volume has been removed. */
  get isGone(): boolean {
    return this.#isGone;
  }

  get isAwake(): boolean {
    return this.#running !== undefined;
  }

  /** Whether whatever can do without the server now does. */
  get isSilent(): boolean {
    return this.silentForMs() >= PATIENCE_MS;
  }

  silentForMs(): number {
    if (this.link) return this.link.connection.silentForMs();
    if (this.isAwake || !this.root) return this.platform.clock.nowMs() - this.#silentSinceMs;
    const isAnyHeard = this.switchboard.connections().some((connection) => connection.silentForMs() < PATIENCE_MS);
    return isAnyHeard || this.#isGone ? 0 : this.root.silentForMs();
  }

  wake(): void {
    this.usedAtMs = this.platform.clock.nowMs();
    this.#isWanted = true;
    if (this.isAwake || this.#isGone || this.#closing.signal.aborted) return;
    this.#silentSinceMs = this.usedAtMs - this.silentForMs();
    this.#running = this.#run();
    this.ports.waking();
  }

  /** Gives up the session and its promises, until it is next needed. */
  restIfUnused(): void {
    if (!this.root || !this.#isWanted || this.#users > 0 || this.ports.isNeeded(this.volume)) return;
    this.#isWanted = false;
    const link = this.link;
    link?.wire.call("goodbye", [link.number, this.#farewell(false)], { priority: 0 }).reply.catch(ignore);
    link?.close(false);
  }

  /** Asks now for what a renewal brings. True if the server will keep the versions that it names, whatever happens. */
  renew(): Promise<boolean> {
    return this.withLink(async () => (await this.#keeper?.renew()) ?? false);
  }

  /** Does `work` in the current session, or the next, and again if that ends first. */
  async withLink<T>(work: (link: Link) => Promise<T>): Promise<T> {
    this.#users++;
    try {
      for (this.wake(); ; ) {
        if (this.#closing.signal.aborted) throw new FsError("EHOSTDOWN", "the client is closing");
        if (this.#isGone) throw new FsError("ESTALE", this.problem);
        const link = this.link;
        try {
          if (link) return await work(link);
        } catch (error) {
          if (!isSessionEnd(error)) throw asFsError(error);
        }
        if (this.link === link) await this.#linkChanged.changed();
      }
    } finally {
      this.#users--;
    }
  }

  /** Waits for work that needs the server. False once the server has been silent for `limitMs`; the work goes on. */
  async attempt(limitMs: number, start: () => Promise<unknown>, caller?: Interruptible, need?: Need): Promise<boolean> {
    this.wake();
    if (this.silentForMs() >= limitMs) {
      this.ports.observe(true);
      return false;
    }
    const [startMs, endedBefore] = [this.platform.clock.nowMs(), this.#endedSessions];
    let timer: Timer | undefined;
    const outcome = new Promise<boolean>((resolve, reject) => {
      const watch = (): void => {
        // A server that keeps starting again is heard from, and yet is of no more use than a silent one.
        const isFlapping = this.#endedSessions - endedBefore >= FLAPPING_SESSIONS;
        const leftMs = limitMs - (isFlapping ? this.platform.clock.nowMs() - startMs : this.silentForMs());
        if (this.isSilent) this.ports.observe(true);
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
      this.meter.lastWaitEndMs = this.platform.clock.nowMs();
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
      const goodbye = (): Promise<unknown> => link.call("goodbye", this.#farewell(unsent), "renew").reply.catch(ignore);
      await this.attempt(PATIENCE_MS, goodbye);
    }
    this.#closing.abort(sessionEnded());
    this.link?.close(false);
    this.#linkChanged.notify();
  }

  /** After `close`, and once the switchboard has closed. */
  async stopped(): Promise<void> {
    await this.#running;
  }

  #farewell(unsent: boolean): Request<"goodbye"> {
    return { unsent, ...this.ports.farewell(this.volume) };
  }

  async #run(): Promise<void> {
    const { clock } = this.platform;
    const { signal } = this.#closing;
    do {
      let attachment: Attachment | undefined;
      const startedAtMs = clock.nowMs();
      let gapMs = REDIAL_MS;
      try {
        attachment = await this.switchboard.attach(this.volume, this.ports.seen(this.volume));
        if (signal.aborted) break;
        this.ports.check(this.volume, attachment);
        this.problem = undefined;
        this.isRevoked = false;
        this.#logged.clear();
        await this.#serve(attachment);
      } catch (error) {
        attachment?.wire.leave(attachment.number, true);
        if (signal.aborted || this.#failed(error)) break;
        if (error instanceof RefusedError) gapMs = REFUSED_REDIAL_MS;
      }
      this.#tick();
      await sleep(clock, Math.max(0, startedAtMs + gapMs - clock.nowMs()), signal).catch(ignore);
    } while (!signal.aborted && this.#isWanted);
    this.#running = undefined;
  }

  /** Returns whether there is no point in trying again. */
  #failed(error: unknown): boolean {
    const { clock, logger } = this.platform;
    this.problem = messageOf(error);
    if (error instanceof RevokedError) {
      this.isRevoked = true;
      this.ports.revoked();
    }
    // Servers are asked in turn, each with its own answer. Where the network is down, the root's session has said so.
    const isKnown = [this, this.root ?? this].some((session) => session.#logged.has(messageOf(error)));
    if (!isKnown) logger.warn({}, this.problem);
    this.#logged.add(this.problem);
    if (error instanceof GoneError) {
      this.#isGone = true;
      this.ports.gone(this.volume);
      this.#linkChanged.notify();
    } else if (error instanceof RefusedError)
      this.#silentSinceMs = Math.min(this.#silentSinceMs, clock.nowMs() - OUTAGE_MS);
    return this.#isGone;
  }

  #tick(): void {
    if (!this.root) this.ports.observe();
    else if (this.platform.clock.nowMs() - this.usedAtMs > SHARED_PROMISE_MS) this.restIfUnused();
  }

  /** Resolves when the session ends. */
  #serve(attachment: Attachment): Promise<void> {
    return new Promise((resolve) => {
      const ended = (): void => {
        keeper.stop();
        this.link = this.#keeper = undefined;
        if (this.#isWanted) this.#endedSessions++;
        this.#silentSinceMs = this.platform.clock.nowMs() - keeper.givenUpAfterMs;
        this.ports.ended(link);
        this.#linkChanged.notify();
        resolve();
      };
      const link = new Link(this.platform, this.volume, attachment, this.ports, this.meter, ended);
      if (!link.isOpen) return resolve();
      const keeper = new LeaseKeeper(this.platform.clock, link, this.switchboard, this.ports, () => this.#tick());
      this.wasSilent = this.isSilent;
      if (this.wasSilent) this.ports.observe();
      [this.link, this.#keeper] = [link, keeper];
      link.configure();
      this.ports.began(link);
      keeper.start();
      this.#linkChanged.notify();
    });
  }
}

export function asFsError(error: unknown): unknown {
  if (error instanceof FsError) return error;
  const code = codeOf(error);
  if (code === undefined) return error;
  return new FsError(ERRNO_CODES.find((errno) => errno === code) ?? "EIO", messageOf(error));
}
