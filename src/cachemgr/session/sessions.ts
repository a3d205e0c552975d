import type { Promises } from "../../consistency/client/promises.js";
import type { Platform } from "../../platform/platform.js";
import { type Id, ROOT_VOLUME } from "../../protocol/ids.js";
import type { Dialer } from "./dialer.js";
import { Meter } from "./meter.js";
import { Session, type SessionPorts } from "./session.js";
import { Switchboard, type SwitchboardPorts } from "./switchboard.js";

/** Past this many, those that were used longest ago are given up if they can be. A server allows twice as many. */
const MAX_AWAKE = 512;

export interface SessionsPorts extends Omit<SessionPorts, "waking" | "observe">, SwitchboardPorts {
  volumeOf(id: Id): number;
}

/** A session for each volume that programs use. The root's is always kept, and the others begin when they are needed. */
export class Sessions {
  readonly meter = new Meter();
  readonly switchboard: Switchboard;
  readonly root: Session;
  readonly #byVolume = new Map<number, Session>();
  readonly #sessionPorts: SessionPorts;
  #isClosed = false;

  constructor(
    private readonly platform: Platform,
    dialer: Dialer,
    private readonly ports: SessionsPorts,
  ) {
    this.switchboard = new Switchboard(platform, dialer, this.meter, ports);
    this.#sessionPorts = { ...ports, waking: () => this.#waking(), observe: (isNeeded) => this.noteSilence(isNeeded) };
    this.root = this.at(ROOT_VOLUME);
  }

  of(id: Id): Session {
    return this.at(this.ports.volumeOf(id));
  }

  at(volume: number): Session {
    let session = this.#byVolume.get(volume);
    if (!session) {
      session = new Session(this.platform, volume, this.switchboard, this.meter, this.#sessionPorts, this.root);
      this.#byVolume.set(volume, session);
      if (this.#isClosed) void session.close(false);
    }
    return session;
  }

  promisesOf(id: Id): Promises {
    return this.of(id).promises;
  }

  awake(): Session[] {
    return [...this.#byVolume.values()].filter((session) => session.isAwake);
  }

  /** One that has a link and is heard, if any is. Its link stands for the network as a whole. */
  get best(): Session {
    const isLive = (session: Session): boolean => session.link !== undefined && !session.isSilent;
    return isLive(this.root) ? this.root : (this.awake().find(isLive) ?? this.root);
  }

  /** The one that has been silent for longest, if any is silent. It is the one to tell a user of. */
  get worst(): Session {
    let worst = this.root;
    for (const session of this.#byVolume.values())
      if (session.isAwake && session.isSilent && session.silentForMs() > worst.silentForMs()) worst = session;
    return worst;
  }

  /** Keeps the record of outages. */
  noteSilence(isNeeded = this.meter.waits.size > 0): void {
    const { outages } = this.meter;
    const wasUnderWay = outages.isUnderWay;
    outages.observe(this.platform.clock.nowMs(), this.worst.silentForMs(), isNeeded);
    if (outages.isUnderWay === wasUnderWay) return;
    this.platform.logger.info({}, wasUnderWay ? "the server answers again" : "the server does not answer");
  }

  /** How long it is since anyone was waiting for a server. */
  idleForMs(): number {
    return this.meter.waits.size > 0 ? 0 : this.platform.clock.nowMs() - this.meter.lastWaitEndMs;
  }

  async close(hasUnsent: (volume: number) => boolean): Promise<void> {
    this.#isClosed = true;
    const sessions = [...this.#byVolume.values()];
    await Promise.all(sessions.map((session) => session.close(hasUnsent(session.volume))));
    await this.switchboard.close();
    await Promise.all(sessions.map((session) => session.stopped()));
  }

  #waking(): void {
    if (this.#byVolume.size < MAX_AWAKE) return;
    const awake = this.awake().sort((a, b) => a.usedAtMs - b.usedAtMs);
    for (const session of awake.slice(0, -MAX_AWAKE)) session.restIfUnused();
  }
}
