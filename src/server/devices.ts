import type { Clock } from "../platform/clock.js";
import { numberKey, parseNumberKey } from "../platform/database.js";
import type { Logger } from "../platform/platform.js";
import { FsError, messageOf } from "../protocol/errors.js";
import { deviceOf, type Id, NONE } from "../protocol/ids.js";
import type { Stall } from "../protocol/services.js";
import type { Ledger } from "./ledger/ledger.js";
import type { Transaction } from "./ledger/transaction.js";
import { EVERYTHING, scanAll, type View } from "./ledger/view.js";
import { HIGHEST_IDS, OUTCOMES, PRESENCES, type Presence } from "./tables.js";
import { wallMs } from "./wall-time.js";

/** How long a device that has stopped renewing keeps versions that it may have opened. */
export const MAX_UNRENEWED_MS = 7 * 24 * 3600_000;

/** The devices that have used one volume. Their records live in memory, and reach the disk when that matters. */
export class Devices {
  private readonly records = new Map<number, Presence>();
  /** Devices whose record on disk lacks something that should be there. */
  private readonly unsaved = new Set<number>();

  private constructor(
    private readonly ledger: Ledger,
    private readonly clock: Clock,
    private readonly logger: Logger,
  ) {}

  static async load(ledger: Ledger, clock: Clock, logger: Logger): Promise<Devices> {
    const devices = new Devices(ledger, clock, logger);
    await ledger.read(async (view) => {
      for await (const [key, record] of scanAll(view, PRESENCES, EVERYTHING))
        devices.records.set(parseNumberKey(key), record);
    });
    return devices;
  }

  all(): ReadonlyMap<number, Readonly<Presence>> {
    return this.records;
  }

  get(device: number): Readonly<Presence> {
    return this.record(device);
  }

  /** The device has a session, which `ticket` can reset after a restart. */
  async connected(device: number, ticket: Buffer): Promise<void> {
    const record = this.record(device);
    if (!record.ticket && record.endedMs < record.renewedMs) record.renewedMs = wallMs(this.clock);
    record.ticket = ticket;
    await this.save(device);
  }

  /** A goodbye names all versions that the device still needs. */
  async disconnected(device: number, goodbye?: readonly Id[]): Promise<void> {
    const record = this.record(device);
    record.ticket = undefined;
    record.endedMs = goodbye ? 0 : wallMs(this.clock);
    record.reading = goodbye ?? record.reading;
    await this.save(device);
  }

  /**
   * Only a change of `reading` is written at once. An older floor or time on disk keeps more, never less. False if the disk
   * has refused it.
   */
  async renewed(device: number, floor: Id, reading: readonly Id[]): Promise<boolean> {
    if (floor !== NONE) assertOwn(device, floor);
    const record = this.record(device);
    const isSame = reading.length === record.reading.length && reading.every((id, at) => id === record.reading[at]);
    record.floor = Math.max(record.floor, floor);
    record.reading = reading;
    record.renewedMs = wallMs(this.clock);
    if (!isSame || this.unsaved.has(device)) await this.save(device);
    return !this.unsaved.has(device);
  }

  /** It reaches the disk with the next record, or if it `matters` with the next renewal. */
  drained(device: number, upTo: Id, matters: boolean): void {
    const record = this.record(device);
    if (upTo <= (record.drainedTo ?? NONE)) return;
    record.drainedTo = upTo;
    if (matters) this.unsaved.add(device);
  }

  /** It reaches the disk with the next record. */
  stalled(device: number, stall: Stall): void {
    this.record(device).stalled = stall;
  }

  saveIn(transaction: Transaction, device: number): void {
    transaction.put(PRESENCES, numberKey(device), { ...this.record(device) });
  }

  /** A test of whether a program on some device may have a version open, given when that was retired. */
  openVersions(): (version: Id, retiredMs: number) => boolean {
    const nowMs = wallMs(this.clock);
    const records = [...this.records.values()];
    const reading = new Set(records.flatMap((record) => record.reading));
    return (version, retiredMs) =>
      reading.has(version) ||
      (nowMs - retiredMs < MAX_UNRENEWED_MS &&
        records.some(({ renewedMs, endedMs, ticket }) => renewedMs <= retiredMs && (ticket || retiredMs <= endedMs)));
  }

  /** Which of a device's updates have been committed, or will never be. */
  async settledUpdates(view: View, device: number, updates: readonly Id[]): Promise<Set<Id>> {
    const highest = await highestId(view, device);
    const settled = new Set<Id>();
    for (const id of new Set(updates)) {
      if (id < this.record(device).floor || (id <= highest && (await view.get(OUTCOMES, numberKey(id)))))
        settled.add(id);
    }
    return settled;
  }

  private record(device: number): Presence {
    let record = this.records.get(device);
    if (!record) {
      record = { floor: NONE, reading: [], renewedMs: wallMs(this.clock), endedMs: 0 };
      this.records.set(device, record);
    }
    return record;
  }

  /** A full disk must not keep a device from connecting, since it takes one to delete files. */
  private async save(device: number): Promise<void> {
    try {
      await this.ledger.write(async (transaction) => this.saveIn(transaction, device));
      this.unsaved.delete(device);
    } catch (error) {
      this.unsaved.add(device);
      this.logger.warn({ device, cause: messageOf(error) }, "could not record a device's session");
    }
  }
}

export function assertOwn(device: number, id: Id): void {
  if (deviceOf(id) !== device) throw new FsError("EPERM", `identifier ${id} does not belong to device ${device}`);
}

export async function highestId(view: View, device: number): Promise<Id> {
  return (await view.get(HIGHEST_IDS, numberKey(device))) ?? NONE;
}

export async function noteId(transaction: Transaction, id: Id): Promise<void> {
  if (id > (await highestId(transaction, deviceOf(id)))) transaction.put(HIGHEST_IDS, numberKey(deviceOf(id)), id);
}
