import { type RawChunk, splitChunks } from "../../chunks/index.js";
import type { WorkerPool } from "../../platform/platform.js";
import type { Blob, Contents } from "./blob.js";
import type { ContentCache } from "./content-cache.js";
import { CutList } from "./cut-list.js";

const STEP_BYTES = 4 * 1024 * 1024;
const MAX_BLOBS = 4;
/** For all blobs together: what a cache holds by default. Their lists then take about 30 MB. */
const MAX_CUT_BYTES = 10 * 1024 ** 3;

/**
 * Cuts and hashes a large file on another thread while a program is still writing it from start to end, so that its upload
 * has only to send. An upload does for itself whatever it finds undone.
 */
export class Cutter {
  readonly #blobs = new Set<Blob>();

  constructor(
    private readonly workers: WorkerPool,
    private readonly cache: ContentCache,
  ) {}

  /** After each write to a working copy, whose size was `sizeBefore`. */
  follow(copy: Contents, sizeBefore: number): void {
    const { blob, size, extents } = copy;
    const isDue = sizeBefore < STEP_BYTES && size >= STEP_BYTES;
    if (isDue && extents.isInPlace(0, size) && !this.cache.gaps.of(blob.id)) this.#admit(blob);
    if (blob.cuts && this.#hasStep(copy, blob.cuts))
      this.#run(copy, blob.cuts).catch(() => {
        blob.cuts = undefined;
      });
  }

  #admit(blob: Blob): void {
    this.#forgetUnused();
    if (this.#blobs.size >= MAX_BLOBS) return;
    this.#blobs.add(blob);
    blob.cuts ??= new CutList();
  }

  async #run(copy: Contents, cuts: CutList): Promise<void> {
    let buffer: Buffer = Buffer.allocUnsafeSlow(STEP_BYTES);
    const cut = async (start: number): Promise<RawChunk[]> => {
      this.cache.read(copy, buffer, start);
      const chunks = await splitChunks(this.workers, buffer, false);
      // The memory has been to the other thread and back.
      buffer = Buffer.from((chunks[0] as RawChunk).data.buffer);
      return chunks;
    };
    while (this.#hasStep(copy, cuts)) await cuts.extend(STEP_BYTES, cut);
  }

  #hasStep({ blob, size, extents }: Contents, cuts: CutList): boolean {
    const end = cuts.end + STEP_BYTES;
    if (cuts.isCutting || !blob.hasWriter || end > size || !extents.isInPlace(cuts.end, end)) return false;
    this.#forgetUnused();
    return [...this.#blobs].reduce((sum, other) => sum + (other.cuts?.end ?? 0), 0) < MAX_CUT_BYTES;
  }

  #forgetUnused(): void {
    for (const blob of this.#blobs) if (blob.pins === 0) this.#blobs.delete(blob);
  }
}
