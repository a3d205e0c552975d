import { MAX_PROMISES } from "../../consistency/server/consistency.js";
import type { Timer } from "../../platform/clock.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import { messageOf } from "../../protocol/errors.js";
import { RecordCache } from "../ledger/stored-view.js";
import { Turnstile } from "../ledger/turnstile.js";
import { CATALOGUE, LEASES } from "../registry/tables.js";
import { purge } from "./removal.js";
import type { Site } from "./site.js";
import type { Claim } from "./tenure.js";
import { type Lodging, Volume } from "./volume.js";

const RETRY_MS = 1000;
const OPENING_AT_ONCE = 16;

/** Keeps open the volumes that are this server's, and no others. */
export class Volumes {
  private readonly open = new Map<number, Volume>();
  /** Those that wait to be opened. A function opens its volume at once, and only once. */
  private readonly claimed = new Map<number, () => Promise<void>>();
  /** Those that are being closed, handed over or deleted. */
  private readonly busy = new Map<number, Promise<void>>();
  private readonly turns = new Turnstile(1);
  private readonly opening = new Turnstile(OPENING_AT_ONCE);
  private readonly lodging: Omit<Lodging, "lost">;
  private own: { readonly revision: number; readonly numbers: number[] } | undefined;
  private nextSettling: Promise<void> | undefined;
  private retry: Timer | undefined;
  private problem: unknown;
  private promises = { total: 0, volumes: 1, untilMs: 0 };
  private isClosed = false;

  constructor(
    private readonly site: Site,
    /** Tells a device that had a session, wherever that was, that it is gone. */
    private readonly reset: (ticket: Buffer) => void,
  ) {
    const promiseLimit = (volume: number): number => this.promiseLimit(volume);
    this.lodging = { ...site, cache: new RecordCache(), incoming: { bytes: 0 }, promiseLimit };
  }

  /** Rejects if a volume cannot be opened. */
  async start(): Promise<void> {
    await this.site.tenure.start(() => this.review());
    this.site.registry.watch((hasChanged) => {
      if (hasChanged(CATALOGUE) || hasChanged(LEASES)) this.review();
    });
    await this.settle();
    await this.opened();
    if (this.problem) throw this.problem;
  }

  all(): Volume[] {
    return [...this.open.values()];
  }

  /** Looks again before it says that a volume is not here. One that is asked for is opened ahead of the rest. */
  async find(number: number): Promise<Volume | undefined> {
    if (!this.open.get(number)?.isUsable()) {
      await this.site.registry.refresh();
      if (this.site.tenure.ownerOf(number) === this.site.tenure.self) await this.settle().catch(() => undefined);
      await this.claimed.get(number)?.();
    }
    const volume = this.open.get(number);
    return volume?.isUsable() ? volume : undefined;
  }

  /** Finishes the commits that are under way, and only then lets the other server have it. False if it is not here. */
  async handOver(number: number, server: string): Promise<boolean> {
    const volume = await this.find(number);
    // Another move may have been quicker.
    if (!volume || this.open.get(number) !== volume) return false;
    await this.retire(volume, () => this.site.tenure.handOver(number, server));
    return true;
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.retry?.cancel();
    for (const volume of this.all()) void this.retire(volume).catch(() => undefined);
    await this.turns.run(async () => {});
    await this.opened();
    await Promise.allSettled(this.busy.values());
    await this.site.tenure.stop();
  }

  /** Stops serving, at once, what may no longer be served, and opens in the background what should be. */
  private review(): void {
    if (this.isClosed) return;
    for (const volume of this.all()) this.retireIfDue(volume);
    this.settleSoon();
  }

  private lost(number: number): void {
    const volume = this.open.get(number);
    if (volume) this.retireIfDue(volume);
  }

  private retireIfDue(volume: Volume): void {
    const record = this.site.registry.get(CATALOGUE, numberKey(volume.number));
    if (!volume.isUsable() || !record || record.removed)
      this.retire(volume).catch((error: unknown) => this.failed(error));
  }

  private failed(error: unknown): void {
    const { clock, logger } = this.site.platform;
    if (this.isClosed) return;
    if (!this.problem || messageOf(this.problem) !== messageOf(error))
      logger.warn({ cause: messageOf(error) }, "cannot serve a volume");
    this.problem = error;
    this.retry?.cancel();
    this.retry = clock.after(RETRY_MS, () => this.review());
  }

  private retire(volume: Volume, then?: () => Promise<void>): Promise<void> {
    this.open.delete(volume.number);
    return this.occupy(volume.number, volume.close().then(then));
  }

  private async occupy(number: number, work: Promise<void>): Promise<void> {
    this.busy.set(number, work);
    await work.finally(() => this.busy.delete(number));
    this.settleSoon();
  }

  private settleSoon(): void {
    this.settle().catch((error: unknown) => this.failed(error));
  }

  /** Resolves when this server's volumes are claimed. They open afterwards. */
  private settle(): Promise<void> {
    this.nextSettling ??= this.turns.run(async () => {
      await undefined;
      this.nextSettling = undefined;
      await this.claimWanted();
    });
    return this.nextSettling;
  }

  private async claimWanted(): Promise<void> {
    const { tenure } = this.site;
    if (this.isClosed || !tenure.isValid) return;
    const wanted = this.owned().filter(
      (number) => ![this.open, this.claimed, this.busy].some((map) => map.has(number)),
    );
    if (wanted.length === 0) {
      if (this.claimed.size === 0) this.problem = undefined;
      return;
    }
    for (const [number, claim] of await tenure.claim(wanted)) {
      let taking: Promise<void> | undefined;
      const take = (): Promise<void> => {
        taking ??= this.take(number, claim).catch((error: unknown) => this.failed(error));
        return taking;
      };
      this.claimed.set(number, take);
      void this.opening.run(take);
    }
  }

  private owned(): number[] {
    const { registry, tenure } = this.site;
    if (this.own?.revision !== registry.revision) {
      const numbers = [...registry.all(CATALOGUE)]
        .filter(([, { releases }]) => !releases)
        .map(([key]) => parseNumberKey(key))
        .filter((number) => tenure.ownerOf(number) === tenure.self);
      this.own = { revision: registry.revision, numbers };
    }
    return this.own.numbers;
  }

  /** Resolves when each volume that has been claimed is open, or has failed to. */
  private async opened(): Promise<void> {
    await Promise.all([...this.claimed.values()].map((take) => this.opening.run(take)));
  }

  private async take(number: number, claim: Claim): Promise<void> {
    const record = this.site.registry.get(CATALOGUE, numberKey(number));
    let volume: Volume;
    try {
      if (!record || this.isClosed || !claim.holds()) return;
      if (record.removed) {
        this.occupy(
          number,
          purge(this.site, number, claim, () => this.isClosed),
        ).catch((error: unknown) => this.failed(error));
        return;
      }
      volume = await Volume.open({ ...this.lodging, lost: () => this.lost(number) }, number, record, claim);
      if (this.isClosed) return await volume.close();
    } finally {
      this.claimed.delete(number);
    }
    this.open.set(number, volume);
    volume.sessions.summon(claim.isHandedOver ? undefined : this.reset);
    // Its lease or its record may have changed while it was being opened.
    this.retireIfDue(volume);
  }

  /** A volume may hold what the others leave of the server's bound, and always an equal share of it. */
  private promiseLimit(number: number): number {
    const nowMs = this.site.platform.clock.nowMs();
    if (this.open.size === 1) return MAX_PROMISES;
    const sizeOf = (volume: Volume | undefined): number => volume?.sessions.services.consistency.promises.size ?? 0;
    if (nowMs >= this.promises.untilMs) {
      const sizes = this.all()
        .map(sizeOf)
        .filter((size) => size > 0);
      const total = sizes.reduce((sum, size) => sum + size, 0);
      this.promises = { total, volumes: Math.max(1, sizes.length), untilMs: nowMs + RETRY_MS };
    }
    const others = Math.max(0, this.promises.total - sizeOf(this.open.get(number)));
    return Math.max(MAX_PROMISES / this.promises.volumes, MAX_PROMISES - others);
  }
}
