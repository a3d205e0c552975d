import { sleep, type Timer } from "../platform/clock.js";
import { numberKey, parseNumberKey } from "../platform/database.js";
import type { Platform } from "../platform/platform.js";
import { messageOf } from "../protocol/errors.js";
import { IDS_PER_DEVICE, type Id, ROOT_VOLUME } from "../protocol/ids.js";
import type { Services } from "./calls/caller.js";
import { releaseRow } from "./contents/common-rows.js";
import { Compactor } from "./contents/compaction.js";
import { rowsOf } from "./contents/lists.js";
import { dropVersion } from "./contents/versions.js";
import type { Devices } from "./devices.js";
import type { Ledger } from "./ledger/ledger.js";
import type { Transaction } from "./ledger/transaction.js";
import { EVERYTHING, keyAfter } from "./ledger/view.js";
import { settleReprieves } from "./reprieves.js";
import { keepSnapshots, sweepPast } from "./snapshots/upkeep.js";
import type { ChunkStore } from "./stores/chunk-store.js";
import { DROPPED_LISTS, OUTCOMES, RETIRED, UPLOADS } from "./tables.js";
import { wallMs } from "./wall-time.js";

export const RECLAIM_PERIOD_MS = 60_000;
/** How long a version stays readable after the last file has let go of it. */
export const GRACE_MS = 10 * 60_000;
/** The rows that one transaction deals with, so that clients never wait long for their turn. */
const STEP_ROWS = 500;
const PAUSE_MS = 2;
const IDLE_PASSES = 60;
/** A prime near the golden section of the period, whose multiples spread evenly over it. */
const STAGGER_MS = 37_087;

/** Frees, in the background, what nothing needs any longer. Each step is one transaction, and may be the last. */
export class Reclaimer {
  private readonly compactor: Compactor;
  private readonly stopping = new AbortController();
  private readonly sweptFloors = new Map<number, Id>();
  private timer: Timer;
  private running: Promise<void> | undefined;

  private readonly platform: Platform;
  private readonly ledger: Ledger;
  private readonly devices: Devices;
  private passes = 0;
  /** The ledger's count of commits at each of the last two passes. */
  private commitsSeen: number[] = [];

  constructor(
    private readonly services: Services,
    store: ChunkStore,
    assertOwned: () => Promise<void>,
  ) {
    const { platform, ledger, devices, vault } = services;
    [this.platform, this.ledger, this.devices] = [platform, ledger, devices];
    this.compactor = new Compactor(ledger, store, vault, platform, () => this.pause(), assertOwned);
    // Volumes that are opened together must not all come due together.
    this.timer = this.schedule(((services.volume - ROOT_VOLUME) * STAGGER_MS) % RECLAIM_PERIOD_MS);
  }

  async close(): Promise<void> {
    this.stopping.abort();
    this.timer.cancel();
    await this.running;
  }

  private schedule(laterMs = 0): Timer {
    return this.platform.clock.after(RECLAIM_PERIOD_MS + laterMs, () => {
      this.running = this.pass();
    });
  }

  private async pass(): Promise<void> {
    const stages = [
      (): Promise<void> => keepSnapshots(this.services),
      (): Promise<void> => sweepPast(this.services, () => this.pause()),
      (): Promise<void> => settleReprieves(this.services, () => this.pause()),
      (): Promise<void> => this.sweepFloors(),
      (): Promise<void> => this.dropRetired(),
      (): Promise<void> => this.repeat((transaction) => freeLists(transaction)),
      (): Promise<void> => this.compact(),
    ];
    for (const stage of stages) {
      try {
        await stage();
      } catch (error) {
        if (!this.stopping.signal.aborted) this.platform.logger.warn({ cause: messageOf(error) }, "reclamation failed");
      }
      if (this.stopping.signal.aborted) return;
    }
    this.timer = this.schedule();
  }

  /** Listing packs may cost money, so a volume that has not changed is seldom looked at. */
  private async compact(): Promise<void> {
    const { commits } = this.ledger;
    if (++this.passes % IDLE_PASSES !== 0 && this.commitsSeen.at(-2) === commits) return;
    await this.compactor.run();
    this.commitsSeen = [...this.commitsSeen.slice(-1), commits];
  }

  private pause(): Promise<void> {
    return sleep(this.platform.clock, PAUSE_MS, this.stopping.signal);
  }

  /** Runs a step for as long as it says that there is more. */
  private async repeat(step: (transaction: Transaction) => Promise<boolean>): Promise<void> {
    while (await this.ledger.write(step)) await this.pause();
  }

  /** Forgets the outcomes and uploads below each device's floor. */
  private async sweepFloors(): Promise<void> {
    for (const [device, { floor }] of this.devices.all()) {
      if (floor <= (this.sweptFloors.get(device) ?? 0)) continue;
      const range = { from: numberKey(device * IDS_PER_DEVICE), to: numberKey(floor) };
      await this.repeat(async (transaction) => {
        const outcomes = await transaction.scan(OUTCOMES, range, STEP_ROWS);
        const uploads = await transaction.scan(UPLOADS, range, STEP_ROWS);
        for (const [key] of outcomes) transaction.delete(OUTCOMES, key);
        for (const [key] of uploads) await dropVersion(transaction, parseNumberKey(key));
        // From now on only the floor keeps these updates from taking effect twice.
        if (outcomes.length > 0) this.devices.saveIn(transaction, device);
        return outcomes.length === STEP_ROWS || uploads.length === STEP_ROWS;
      });
      this.sweptFloors.set(device, floor);
      await this.pause();
    }
  }

  private async dropRetired(): Promise<void> {
    const range = { from: "", to: numberKey(Math.max(0, wallMs(this.platform.clock) - GRACE_MS)) };
    await this.repeat(async (transaction) => {
      const rows = await transaction.scan(RETIRED, range, STEP_ROWS);
      if (rows.length === 0) return false;
      const mayBeOpen = this.devices.openVersions();
      for (const [key] of rows) {
        range.from = keyAfter(key);
        const version = parseNumberKey(key.slice(key.length / 2));
        if (mayBeOpen(version, parseNumberKey(key.slice(0, key.length / 2)))) continue;
        transaction.delete(RETIRED, key);
        await dropVersion(transaction, version);
      }
      return rows.length === STEP_ROWS;
    });
  }
}

async function freeLists(transaction: Transaction): Promise<boolean> {
  const lists = await transaction.scan(DROPPED_LISTS, EVERYTHING, STEP_ROWS);
  let freed = 0;
  for (const [key] of lists) {
    const list = parseNumberKey(key);
    for await (const row of rowsOf(transaction, list)) {
      if (freed >= STEP_ROWS) return true;
      freed += await releaseRow(transaction, row);
    }
    transaction.delete(DROPPED_LISTS, key);
  }
  return lists.length === STEP_ROWS;
}
