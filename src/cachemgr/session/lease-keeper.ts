import type { Clock, Timer } from "../../platform/clock.js";
import { LEASE_MS, PATIENCE_MS } from "../../protocol/limits.js";
import { Mutex } from "../waiting.js";
import type { Link, Reply, Request } from "./link.js";
import type { Switchboard } from "./switchboard.js";

const RENEW_MS = LEASE_MS / 3;
/** The lease is watched this often, since a timer does not count the time that a laptop sleeps. */
export const WATCH_MS = 1000;

export interface LeasePorts {
  /** Nothing that was promised can be relied on, for now. */
  lapsed(link: Link): void;
  renewal(volume: number): Request<"renew">;
  renewed(volume: number, reply: Reply<"renew">): void;
}

/** Renews one session's lease, and ends the session when its server has been silent too long or has lost the volume. */
export class LeaseKeeper {
  /** How long the server had been silent, if that is why the session ended. */
  givenUpAfterMs = 0;
  readonly #renewing = new Mutex();
  #renewAtMs = Number.NEGATIVE_INFINITY;
  #hadLease = true;
  #isEnquiring = false;
  #timer: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly link: Link,
    private readonly switchboard: Switchboard,
    private readonly ports: LeasePorts,
    private readonly tick: () => void,
  ) {}

  start(): void {
    if (this.link.isOpen) this.#watch();
  }

  stop(): void {
    this.#timer?.cancel();
  }

  /** One at a time, or an older list of versions could replace a newer one. Resolves with whether the server will keep them. */
  renew(): Promise<boolean> {
    this.#renewAtMs = Number.POSITIVE_INFINITY;
    return this.#renewing.run(() => this.#renew());
  }

  async #renew(): Promise<boolean> {
    const { link, ports } = this;
    let isKept = false;
    const call = link.ask("renew", ports.renewal(link.volume), "renew", (reply, _, ticket) => {
      link.promises.renewed(ticket);
      this.#renewAtMs = link.promises.hasLease ? ticket.sentAtMs + RENEW_MS : Number.NEGATIVE_INFINITY;
      ports.renewed(link.volume, reply);
      isKept = reply.isKept === true;
    });
    await link.vital(call.reply);
    return isKept;
  }

  #watch(): void {
    const { clock, link } = this;
    const { promises, connection } = link;
    this.#timer = clock.after(WATCH_MS, () => this.#watch());
    if (promises.tick()) {
      this.#renewAtMs = Number.NEGATIVE_INFINITY;
      connection.probe();
    }
    // No call is open for a callback, so nothing else would show that its server has gone.
    if (promises.awaitsCallback && connection.silentForMs() === 0) connection.probe();
    if (this.#hadLease && !promises.hasLease) this.ports.lapsed(link);
    this.#hadLease = promises.hasLease;
    this.tick();
    const silentMs = connection.silentForMs();
    // The server has ended the session by now, and its name may have a new address.
    if (silentMs > LEASE_MS) {
      this.givenUpAfterMs = silentMs;
      link.close(false);
      if (link.wire.isEmpty) connection.close();
    } else if (link.isOpen && clock.nowMs() >= this.#renewAtMs) void this.renew();
    if (silentMs >= PATIENCE_MS && link.isOpen) void this.#enquire();
  }

  async #enquire(): Promise<void> {
    const { link } = this;
    if (this.#isEnquiring) return;
    this.#isEnquiring = true;
    if (await this.switchboard.hasMoved(link.volume, link.wire)) {
      link.close();
      if (link.wire.isEmpty) link.connection.close();
    }
    this.#isEnquiring = false;
  }
}
