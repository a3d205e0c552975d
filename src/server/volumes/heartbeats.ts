import { sleep } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { SetupError } from "../../protocol/errors.js";
import { HEARTBEAT_TAG } from "../registry/tables.js";
import { GuardError } from "../stores/errors.js";
import { type Guard, isSameValue, type MetaStore } from "../stores/meta-store.js";

export const BEAT_MS = 1000;
export const HOLD_MS = 5000;
export const DEAD_MS = 7000;
const POLL_MS = 100;
const MAX_SERVERS = 1000;
/** A heartbeat is this many random bytes, and then the key from its server's own settings. */
const NONCE_BYTES = 8;

export async function readHeartbeats(meta: MetaStore): Promise<Map<string, Buffer>> {
  const rows = await meta.scan(HEARTBEAT_TAG, `${HEARTBEAT_TAG}\xff`, MAX_SERVERS);
  return new Map(rows.map(([key, beat]) => [key.slice(HEARTBEAT_TAG.length), beat]));
}

/** The rows by which servers show that they run. */
export class Heartbeats {
  /** Each other server's heartbeat, and since when this one has seen it so. */
  private watched = new Map<string, { readonly beat: Buffer | undefined; readonly sinceMs: number }>();
  /** This server's, while it is known to be the one that was stored last. */
  private last: Buffer | undefined;

  constructor(
    private readonly platform: Platform,
    private readonly meta: MetaStore,
    readonly self: string,
    private readonly ownKey: string,
  ) {}

  /** Returns when it was sent. Throws a `SetupError` while another server runs under the same name. */
  async send(signal: AbortSignal): Promise<number> {
    const { clock, random } = this.platform;
    const [key, beat] = [
      HEARTBEAT_TAG + this.self,
      Buffer.concat([random.bytes(NONCE_BYTES), Buffer.from(this.ownKey)]),
    ];
    for (let isFirstTry = true; ; isFirstTry = false) {
      const before = this.last ?? (await this.inherit(key, signal));
      const sentMs = clock.nowMs();
      this.last = undefined;
      try {
        // A store lets a commit that guards all it writes pass bulk work.
        await this.meta.commit([[key, beat]], [[key, before]]);
        this.last = beat;
        return sentMs;
      } catch (error) {
        if (!(error instanceof GuardError && isFirstTry)) throw error;
      }
    }
  }

  /** Holds while no other server has taken this one's name. */
  ownGuard(): Guard | undefined {
    return this.last && [HEARTBEAT_TAG + this.self, this.last];
  }

  /** Looks at every heartbeat, and returns those that have stood still too long, each with a guard that it still does. */
  async watch(members: readonly string[]): Promise<[server: string, Guard][]> {
    const { clock } = this.platform;
    const askedMs = clock.nowMs();
    const beats = await readHeartbeats(this.meta);
    const before = this.watched;
    const silent: [string, Guard][] = [];
    this.watched = new Map();
    for (const server of new Set([...members, ...beats.keys()])) {
      if (server === this.self) continue;
      const [beat, last] = [beats.get(server), before.get(server)];
      const sinceMs = last && isSameValue(last.beat, beat) ? last.sinceMs : clock.nowMs();
      this.watched.set(server, { beat, sinceMs });
      if (askedMs - sinceMs >= DEAD_MS) silent.push([server, [HEARTBEAT_TAG + server, beat]]);
    }
    return silent;
  }

  /** What has been seen so far no longer counts against anyone. */
  forget(): void {
    this.watched.clear();
  }

  isOverdue(server: string): boolean {
    const nowMs = this.platform.clock.nowMs();
    return nowMs - (this.watched.get(server)?.sinceMs ?? nowMs) >= HOLD_MS;
  }

  remove(guard: Guard): Promise<void> {
    return this.meta.commit([[guard[0], undefined]], [guard]);
  }

  /** Whether a server stores another heartbeat before its last one has run out. */
  async changes(server: string, signal?: AbortSignal): Promise<boolean> {
    const { clock } = this.platform;
    const first = await this.meta.get(HEARTBEAT_TAG + server);
    for (const untilMs = clock.nowMs() + HOLD_MS; clock.nowMs() < untilMs; ) {
      await sleep(clock, POLL_MS, signal);
      const beat = await this.meta.get(HEARTBEAT_TAG + server);
      if (beat && !isSameValue(beat, first)) return true;
    }
    return false;
  }

  /** The heartbeat to follow on from. Two servers of one name would take each other's volumes for ever. */
  private async inherit(key: string, signal: AbortSignal): Promise<Buffer | undefined> {
    const found = await this.meta.get(key);
    const isAnothers = found && found.subarray(NONCE_BYTES).toString() !== this.ownKey;
    if (isAnothers && (await this.changes(this.self, signal)))
      throw new SetupError(`another server is running as ${this.self}; give each its own address with --advertise`);
    return found;
  }
}
