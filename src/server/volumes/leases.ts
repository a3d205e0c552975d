/**
 * Tenure among several servers, with no clock in common. Each changes its own heartbeat row every second, and may serve for
 * `HOLD_MS` from when it sent the last one that was stored. Another takes its volumes after it has seen that row stand
 * still for longer. That keeps promises honest. Data needs none of it: every commit is guarded by the volume's lease row.
 */
import { sleep, type Timer } from "../../platform/clock.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import type { Platform } from "../../platform/platform.js";
import { messageOf } from "../../protocol/errors.js";
import type { Edit, Registry } from "../registry/registry.js";
import { CATALOGUE, HEARTBEAT_TAG, LEASES, SERVERS } from "../registry/tables.js";
import { GuardError } from "../stores/errors.js";
import type { Guard, MetaStore } from "../stores/meta-store.js";
import type { Claim, Tenure } from "./tenure.js";

export const BEAT_MS = 1000;
export const HOLD_MS = 5000;
export const DEAD_MS = 7000;
const MAX_SERVERS = 1000;

export async function readHeartbeats(meta: MetaStore): Promise<Map<string, Buffer>> {
  const rows = await meta.scan(HEARTBEAT_TAG, `${HEARTBEAT_TAG}\xff`, MAX_SERVERS);
  return new Map(rows.map(([key, beat]) => [key.slice(HEARTBEAT_TAG.length), beat]));
}

export class Leases implements Tenure {
  private validUntilMs = Number.NEGATIVE_INFINITY;
  /** Each other server's heartbeat, and since when this one has seen it so. */
  private readonly watched = new Map<string, { readonly beat: Buffer | undefined; readonly sinceMs: number }>();
  private readonly stopping = new AbortController();
  private lastBeat: Buffer | undefined;
  private lapse: Timer | undefined;
  private running: Promise<void> | undefined;
  private changed: () => void = () => undefined;

  constructor(
    private readonly platform: Platform,
    private readonly meta: MetaStore,
    private readonly registry: Registry,
    readonly self: string,
  ) {}

  get isValid(): boolean {
    return this.platform.clock.nowMs() < this.validUntilMs;
  }

  servers(): string[] {
    return [...this.registry.all(SERVERS).keys()].sort();
  }

  ownerOf(volume: number): string | undefined {
    const server = this.registry.get(LEASES, numberKey(volume))?.server;
    return server !== undefined && this.registry.all(SERVERS).has(server) ? server : undefined;
  }

  async claim(volumes: readonly number[]): Promise<Map<number, Claim>> {
    const { registry } = this;
    const taken = await registry.change((edit) =>
      volumes
        .filter((volume) => this.ownerOf(volume) === this.self)
        .map((volume) => ({
          volume,
          isHandedOver: registry.get(LEASES, numberKey(volume))?.isHandedOver ?? false,
          fence: this.assign(edit, volume, this.self),
        })),
    );
    const claims = new Map<number, Claim>();
    for (const { volume, isHandedOver, fence } of taken) {
      const key = numberKey(volume);
      const holds = (): boolean => this.isValid && registry.get(LEASES, key)?.fence === fence;
      if (holds()) claims.set(volume, { fence: [registry.guard(LEASES, key)], isHandedOver, holds });
    }
    return claims;
  }

  handOver(volume: number, server: string): Promise<void> {
    return this.registry.change((edit) => {
      if (this.ownerOf(volume) === this.self) this.assign(edit, volume, server, true);
    });
  }

  async start(changed: () => void): Promise<void> {
    this.changed = changed;
    await this.beat();
    this.running = this.run();
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await this.running;
    this.lapse?.cancel();
    this.validUntilMs = Number.NEGATIVE_INFINITY;
    // If this fails, the others notice by the heartbeat.
    await this.dismiss(this.self, []).catch(() => undefined);
  }

  private async run(): Promise<void> {
    const { clock, logger } = this.platform;
    for (let problem: string | undefined; ; ) {
      await sleep(clock, BEAT_MS, this.stopping.signal).catch(() => undefined);
      if (this.stopping.signal.aborted) return;
      try {
        await this.beat();
        if (problem !== undefined) logger.info({}, "the metadata store answers again");
        problem = undefined;
      } catch (error) {
        // An outage of the store silences everyone, and is no sign that anyone has died.
        this.watched.clear();
        if (problem !== messageOf(error)) logger.warn({ cause: messageOf(error) }, "cannot renew this server's leases");
        problem = messageOf(error);
      }
    }
  }

  private async beat(): Promise<void> {
    const { registry, self } = this;
    const { clock, random } = this.platform;
    const [key, beat] = [HEARTBEAT_TAG + self, random.bytes(8)];
    const last = this.lastBeat ?? (await this.meta.get(key));
    const sentMs = clock.nowMs();
    this.lastBeat = undefined;
    // A store lets a commit that guards all it writes pass bulk work.
    await this.meta.commit([[key, beat]], [[key, last]]);
    this.lastBeat = beat;
    // A takeover that this beat came too late for shows now. A later one must first see the beat stand still.
    await registry.refresh();
    if (!registry.get(SERVERS, self)) await registry.change((edit) => edit.put(SERVERS, self, true));
    if (!this.isValid) this.watched.clear();
    this.validUntilMs = sentMs + HOLD_MS;
    this.lapse?.cancel();
    this.lapse = clock.after(Math.max(0, this.validUntilMs - clock.nowMs()), this.changed);
    await this.watchOthers();
    if (this.volumesOf(undefined).length > 0)
      await registry.change((edit) => this.spread(edit, this.volumesOf(undefined), [self]));
    this.changed();
  }

  private async watchOthers(): Promise<void> {
    const { clock, logger } = this.platform;
    const askedMs = clock.nowMs();
    const beats = await readHeartbeats(this.meta);
    for (const server of this.servers().filter((other) => other !== this.self)) {
      const [beat, last] = [beats.get(server), this.watched.get(server)];
      if (!last || last.beat?.toString("hex") !== beat?.toString("hex"))
        this.watched.set(server, { beat, sinceMs: clock.nowMs() });
      else if (askedMs - last.sinceMs >= DEAD_MS) {
        this.watched.delete(server);
        try {
          await this.dismiss(server, [[HEARTBEAT_TAG + server, beat]]);
          logger.warn({ server }, "a server has fallen silent, and its volumes have passed to the others");
        } catch (error) {
          if (!(error instanceof GuardError)) throw error;
        }
      }
    }
  }

  private dismiss(server: string, guards: readonly Guard[]): Promise<void> {
    return this.registry.change((edit) => {
      if (!this.registry.get(SERVERS, server)) return;
      edit.delete(SERVERS, server);
      const nowMs = this.platform.clock.nowMs();
      const isAlive = (other: string): boolean => nowMs - (this.watched.get(other)?.sinceMs ?? nowMs) < HOLD_MS;
      const heirs = this.servers().filter((other) => other !== server && isAlive(other));
      this.spread(edit, this.volumesOf(server), heirs);
    }, guards);
  }

  /** Each goes to the heir that has the fewest. Without one it goes to nobody, and is fenced all the same. */
  private spread(edit: Edit, volumes: readonly number[], heirs: readonly string[]): void {
    const loads = heirs.map((server) => ({ server, count: this.volumesOf(server).length }));
    for (const volume of volumes) {
      const [least] = loads.sort((a, b) => a.count - b.count);
      this.assign(edit, volume, least?.server ?? "");
      if (least) least.count++;
    }
  }

  private volumesOf(server: string | undefined): number[] {
    const volumes: number[] = [];
    for (const [key, { releases }] of this.registry.all(CATALOGUE))
      if (!releases && this.ownerOf(parseNumberKey(key)) === server) volumes.push(parseNumberKey(key));
    return volumes;
  }

  /** Returns the new fence. */
  private assign(edit: Edit, volume: number, server: string, isHandedOver = false): number {
    const fence = (this.registry.get(LEASES, numberKey(volume))?.fence ?? 0) + 1;
    edit.put(LEASES, numberKey(volume), { server, fence, isHandedOver });
    return fence;
  }
}
