/**
 * Bounds the uploads that each device has begun in one volume and not committed, which no quota counts. Commits do not report
 * here, so a tally only overstates. It is put right from the store when it has doubled, and before it refuses anything.
 */
import type { Clock } from "../../platform/clock.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import { formatBytes } from "../../platform/units.js";
import { FsError } from "../../protocol/errors.js";
import { deviceOf, IDS_PER_DEVICE, type Id } from "../../protocol/ids.js";
import type { Devices } from "../devices.js";
import type { Transaction } from "../ledger/transaction.js";
import { scanAll, type View } from "../ledger/view.js";
import { UPLOADS, type VolumeState } from "../tables.js";
import { dropUpload, getVersion } from "./versions.js";

export const MAX_UNFINISHED = 4096;
/** Their sizes may add up to twice the quota, for a save that overtakes the one before, and this much more. */
const SPARE_BYTES = 2 ** 30;
/** One that has not been heard of for so long gives way at a limit. Its client still has it, and can send it again. */
const IDLE_MS = 10 * 60_000;
const MIN_RECOUNT = 32;

interface Tally {
  readonly uploads: Map<Id, { readonly size: number; heardMs: number }>;
  bytes: number;
  readonly recountAt: number;
}

/** A version, and the offset at which a part of it ends. */
export type Reach = readonly [version: Id, end: number];

export class Unfinished {
  private readonly tallies = new Map<number, Tally>();
  private readonly openedMs: number;

  constructor(
    private readonly clock: Clock,
    private readonly devices: Devices,
  ) {
    this.openedMs = clock.nowMs();
  }

  /** Throws `EDQUOT` unless there is room for the part, or can be. Returns the tally and what must go for that. */
  async check(view: View, state: VolumeState, reach: Reach): Promise<{ tally: Tally; abandoned: Id[] }> {
    const device = deviceOf(reach[0]);
    const known = this.tallies.get(device);
    if (known && known.uploads.size < known.recountAt && !excess(known, state, reach))
      return { tally: known, abandoned: [] };
    const tally = await this.recount(view, device);
    const abandoned: Id[] = [];
    if (!excess(tally, state, reach)) return { tally, abandoned };
    for (const [version, { size, heardMs }] of tally.uploads) {
      const isWanted = version >= this.devices.get(device).floor && this.clock.nowMs() - heardMs < IDLE_MS;
      if (isWanted || version === reach[0]) continue;
      abandoned.push(version);
      tally.uploads.delete(version);
      tally.bytes -= size;
    }
    const limit = excess(tally, state, reach);
    if (limit)
      throw new FsError(
        "EDQUOT",
        `a device's unfinished uploads to the volume are at their limit of ${limit}; it is sent later`,
      );
    return { tally, abandoned };
  }

  /** As `check`, and counts the part. */
  async admit(transaction: Transaction, state: VolumeState, reach: Reach): Promise<void> {
    const [version, end] = reach;
    const { tally, abandoned } = await this.check(transaction, state, reach);
    for (const other of abandoned) await dropUpload(transaction, other);
    const before = tally.uploads.get(version)?.size ?? 0;
    tally.uploads.set(version, { size: Math.max(before, end), heardMs: this.clock.nowMs() });
    tally.bytes += Math.max(0, end - before);
    this.tallies.set(deviceOf(version), tally);
  }

  /** Its client still means to commit it. */
  heard(version: Id): void {
    const upload = this.tallies.get(deviceOf(version))?.uploads.get(version);
    if (upload) upload.heardMs = this.clock.nowMs();
  }

  private async recount(view: View, device: number): Promise<Tally> {
    const range = { from: numberKey(device * IDS_PER_DEVICE), to: numberKey((device + 1) * IDS_PER_DEVICE) };
    const known = this.tallies.get(device)?.uploads;
    const uploads: Tally["uploads"] = new Map();
    let bytes = 0;
    for await (const [key] of scanAll(view, UPLOADS, range)) {
      const version = parseNumberKey(key);
      const upload = known?.get(version) ?? {
        size: (await getVersion(view, version))?.size ?? 0,
        heardMs: this.openedMs,
      };
      uploads.set(version, upload);
      bytes += upload.size;
    }
    return { uploads, bytes, recountAt: MIN_RECOUNT + 2 * uploads.size };
  }
}

/** The limit that the part would pass, in words. */
function excess(
  { uploads, bytes }: Tally,
  { quotaBytes, usedBytes }: VolumeState,
  [version, end]: Reach,
): string | undefined {
  const known = uploads.get(version);
  if (!known && uploads.size >= MAX_UNFINISHED) return `${MAX_UNFINISHED} files`;
  if (quotaBytes === undefined) return undefined;
  const [growth, maxBytes] = [end - (known?.size ?? 0), 2 * Math.max(quotaBytes, usedBytes) + SPARE_BYTES];
  return growth > 0 && bytes + growth > maxBytes ? formatBytes(maxBytes) : undefined;
}
