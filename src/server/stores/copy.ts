/** Copies between back ends. Nothing may write to the source meanwhile. An interrupted copy is simply run again. */
import type { Row, Write } from "../../platform/database.js";
import { SetupError } from "../../protocol/errors.js";
import type { ChunkStore, ChunkStores, PackInfo } from "./chunk-store.js";
import { inLanes } from "./lanes.js";
import { type Guard, isSameValue, type MetaStore, pagesOf } from "./meta-store.js";
import { packName } from "./pack-format.js";

const PAGE_ROWS = 256;
/** Packs up to this size are copied several at a time, and larger ones alone. */
const SMALL_PACK_BYTES = 8 * 1024 * 1024;
const SMALL_PACKS_AT_ONCE = 8;

export interface RowProgress {
  /** Those known to be in the target, whether this run or an earlier one put them there. */
  readonly rows: number;
  readonly bytes: number;
}

export interface RowCopyOptions {
  readonly onProgress?: (progress: RowProgress) => void;
  /** Keys that are neither copied nor touched in the target. */
  readonly skips?: (key: string) => boolean;
  /** What must hold in the target for each commit. */
  readonly guards?: readonly Guard[];
  /** Overwrites or deletes rows of the target that the source lacks. Without it they are refused, before any write. */
  readonly replace?: boolean;
}

/** Makes `to` hold the same rows as `from`, and reads each one back. */
export async function copyRows(from: MetaStore, to: MetaStore, options: RowCopyOptions = {}): Promise<RowProgress> {
  const { onProgress, skips, guards, replace } = options;
  const wanted = (page: readonly Row[]): Row[] => page.filter(([key]) => !skips?.(key));
  for await (const page of pagesOf(to, PAGE_ROWS)) {
    const strays = await lackedBy(from, wanted(page));
    if (strays.length === 0) continue;
    if (!replace) throw new SetupError("the database already holds other metadata; copy into an empty one");
    const deletions = strays.map(([key]): Write => [key, undefined]);
    await to.commit(deletions, guards);
  }
  const progress = { rows: 0, bytes: 0 };
  for await (const page of pagesOf(from, PAGE_ROWS)) {
    const rows = wanted(page);
    const missing = await lackedBy(to, rows);
    if (missing.length > 0) await to.commit(missing, guards);
    if ((await lackedBy(to, missing)).length > 0) {
      throw new SetupError("the database does not give back the rows that were copied to it; check it, and copy again");
    }
    progress.rows += rows.length;
    for (const [key, value] of rows) progress.bytes += key.length + value.length;
    onProgress?.({ ...progress });
  }
  return progress;
}

async function lackedBy(store: MetaStore, rows: readonly Row[]): Promise<Row[]> {
  const values = await Promise.all(rows.map(([key]) => store.get(key)));
  return rows.filter(([, value], index) => !isSameValue(value, values[index]));
}

export interface PackProgress {
  /** Those known to be in the target, whether this run or an earlier one put them there. */
  readonly packs: number;
  readonly bytes: number;
  readonly totalPacks: number;
  readonly totalBytes: number;
}

export interface PackCopyOptions {
  readonly onProgress?: (progress: PackProgress) => void;
}

/** Copies a volume's packs byte for byte, under their own numbers, and reads each one back. Other packs in `to` stay. */
export async function copyPacks(
  from: ChunkStores,
  to: ChunkStores,
  volume: number,
  { onProgress }: PackCopyOptions = {},
): Promise<PackProgress> {
  const [source, target] = [from.of(volume), to.of(volume)];
  try {
    const packs = await source.list();
    const present = new Map((await target.list()).map(({ pack, bytes }) => [pack, bytes]));
    const totalBytes = packs.reduce((sum, { bytes }) => sum + bytes, 0);
    const progress = { packs: 0, bytes: 0, totalPacks: packs.length, totalBytes };
    const copy = async ({ pack, bytes }: PackInfo): Promise<void> => {
      await copyPack(source, target, pack, present.get(pack) === bytes);
      progress.packs++;
      progress.bytes += bytes;
      onProgress?.({ ...progress });
    };
    const small = packs.filter(({ bytes }) => bytes <= SMALL_PACK_BYTES);
    await inLanes(small, SMALL_PACKS_AT_ONCE, copy);
    for (const info of packs) if (info.bytes > SMALL_PACK_BYTES) await copy(info);
    return progress;
  } finally {
    await Promise.all([source.close(), target.close()]);
  }
}

async function copyPack(source: ChunkStore, target: ChunkStore, pack: number, mayBeThere: boolean): Promise<void> {
  const bytes = await source.readPack(pack);
  if (!bytes) throw new SetupError(`${packName(pack)} was removed during the copy; stop its server, and copy again`);
  const hasArrived = async (): Promise<boolean> => isSameValue(await target.readPack(pack), bytes);
  if (mayBeThere && (await hasArrived())) return;
  await target.writePack(pack, bytes);
  if (!(await hasArrived())) {
    throw new SetupError(`the copy of ${packName(pack)} differs from it; check where it was put, and copy again`);
  }
}
