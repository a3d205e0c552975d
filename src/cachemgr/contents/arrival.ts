import {
  type ChunkRef,
  decodeChunkList,
  isHole,
  joinParts,
  type PackedChunk,
  totalSize,
  unpackChunks,
} from "../../chunks/index.js";
import type { WorkerPool } from "../../platform/platform.js";
import { FsError } from "../../protocol/errors.js";
import type { Contents } from "../../protocol/services.js";

/** What has arrived is recorded this often, so a restart fetches little again. */
const SAVE_EVERY_MS = 1000;
/** Or less often past 10 GB: each record lists every megabyte's checksum, so its cost grows with the file. */
const SAVE_MS_PER_SUM = 0.1;

export function savePeriodMs(sums: number): number {
  return Math.max(SAVE_EVERY_MS, SAVE_MS_PER_SUM * sums);
}

export interface Recipient {
  data(offset: number, chunks: readonly ChunkRef[], data: Buffer): Promise<void>;
  hole?(start: number, end: number): void;
}

/** Verifies the chunks that the server sent of a file of `size`, and passes them on in runs. Returns how much they span. */
export async function unpackArrival(
  workers: WorkerPool,
  { offset, list, data }: Contents,
  size: number,
  recipient: Recipient,
): Promise<number> {
  const refs = decodeChunkList(list);
  const bytes = totalSize(refs);
  if (data.length !== refs.length || offset + bytes > size || bytes === 0)
    throw new FsError("EIO", "the server sent chunks that do not fit the file");
  let run: PackedChunk[] = [];
  let position = offset;
  const endRun = async (): Promise<void> => {
    const whole = joinParts(await unpackChunks(workers, run));
    if (whole.length > 0) await recipient.data(position - whole.length, run, whole);
    run = [];
  };
  for (const [index, ref] of refs.entries()) {
    if (isHole(ref)) {
      await endRun();
      recipient.hole?.(position, position + ref.size);
    } else run.push({ hash: ref.hash, size: ref.size, data: data[index] as Buffer });
    position += ref.size;
  }
  await endRun();
  return bytes;
}
