/**
 * Tenure among several servers, with no clock in common. Each changes its own heartbeat row every second, and may serve for
 * `HOLD_MS` from when it sent the last one that was stored. Another takes its volumes after it has seen that row stand
 * still for longer. That keeps promises honest. Data needs none of it: every commit is guarded by the volume's lease row.
 */
import { sleep, type Timer } from "../../platform/clock.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import type { Platform } from "../../platform/platform.js";
import { messageOf } from "../../protocol/errors.js";
import { type Edit, guardOf, type Registry } from "../registry/registry.js";
import { CATALOGUE, LEASES, type LeaseRecord, SERVERS } from "../registry/tables.js";
import { GuardError } from "../stores/errors.js";
import type { Guard } from "../stores/meta-store.js";
import { BEAT_MS, type Heartbeats, HOLD_MS } from "./heartbeats.js";
import type { Claim, Tenure } from "./tenure.js";

export class Leases implements Tenure {
  private validUntilMs = Number.NEGATIVE_INFINITY;
  private readonly stopping = new AbortController();
  /** The registry as it was when last searched for volumes that have no server. */
  private searchedRevision: number | undefined;
  private lapse: Timer | undefined;
  private running: Promise<void> | undefined;
  private changed: () => void = () => undefined;

  constructor(
    private readonly platform: Platform,
    private readonly heartbeats: Heartbeats,
    private readonly registry: Registry,
  ) {}

  get self(): string {
    return this.heartbeats.self;
  }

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
          lease: this.assign(edit, volume, this.self),
        })),
    );
    const claims = new Map<number, Claim>();
    for (const { volume, isHandedOver, lease } of taken) {
      const key = numberKey(volume);
      const holds = (): boolean => this.isValid && registry.get(LEASES, key)?.fence === lease.fence;
      if (holds()) claims.set(volume, { fence: [guardOf(LEASES, key, lease)], isHandedOver, holds });
    }
    return claims;
  }

  isRunning(server: string): Promise<boolean> {
    return this.heartbeats.changes(server);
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
    // Without this, the others notice by the heartbeat.
    const own = this.heartbeats.ownGuard();
    if (own) await this.dismiss(this.self, own).catch(() => undefined);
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
        if (this.stopping.signal.aborted) return;
        // An outage of the store silences everyone, and is no sign that anyone has died.
        this.heartbeats.forget();
        if (problem !== messageOf(error)) logger.warn({ cause: messageOf(error) }, "cannot renew this server's leases");
        problem = messageOf(error);
      }
    }
  }

  private async beat(): Promise<void> {
    const { registry, self } = this;
    const { clock } = this.platform;
    const sentMs = await this.heartbeats.send(this.stopping.signal);
    // A takeover that this beat came too late for shows now. A later one must first see the beat stand still.
    await registry.refresh();
    if (!registry.get(SERVERS, self)) await registry.change((edit) => edit.put(SERVERS, self, true));
    if (!this.isValid) this.heartbeats.forget();
    this.validUntilMs = sentMs + HOLD_MS;
    this.lapse?.cancel();
    this.lapse = clock.after(Math.max(0, this.validUntilMs - clock.nowMs()), this.changed);
    await this.dismissSilent();
    await this.adoptOrphans();
    this.changed();
  }

  private async dismissSilent(): Promise<void> {
    for (const [server, stillSilent] of await this.heartbeats.watch(this.servers())) {
      try {
        if (await this.dismiss(server, stillSilent))
          this.platform.logger.warn(
            { server },
            "a server has fallen silent, and its volumes have passed to the others",
          );
        await this.heartbeats.remove(stillSilent);
      } catch (error) {
        if (!(error instanceof GuardError)) throw error;
      }
    }
  }

  private async adoptOrphans(): Promise<void> {
    const { registry } = this;
    const { revision } = registry;
    if (revision === this.searchedRevision) return;
    if (this.volumesOf(undefined).length > 0)
      await registry.change((edit) => this.spread(edit, this.volumesOf(undefined), [this.self]));
    this.searchedRevision = revision;
  }

  /** False if it had gone already. */
  private dismiss(server: string, heartbeat: Guard): Promise<boolean> {
    return this.registry.change(
      (edit) => {
        if (!this.registry.get(SERVERS, server)) return false;
        edit.delete(SERVERS, server);
        const heirs = this.servers().filter((other) => other !== server && !this.heartbeats.isOverdue(other));
        this.spread(edit, this.volumesOf(server), heirs);
        return true;
      },
      [heartbeat],
    );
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

  private assign(edit: Edit, volume: number, server: string, isHandedOver = false): LeaseRecord {
    const fence = (this.registry.get(LEASES, numberKey(volume))?.fence ?? 0) + 1;
    const lease = { server, fence, isHandedOver };
    edit.put(LEASES, numberKey(volume), lease);
    return lease;
  }
}
