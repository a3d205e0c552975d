/**
 * Deflating shortens a transfer only while it keeps ahead of the link. A slow link gets every chunk deflated. A fast one never
 * waits for the threads: they deflate hastily what they have time for, and the rest goes as it is, *deferred*.
 */
import type { WorkerPool } from "../platform/platform.js";
import { deflateChunks, IN_PLACE_DEFLATE_BYTES, type RawChunk } from "./batches.js";
import { type PackedChunk, totalSize } from "./chunk.js";
import { type Effort, looksCompressible } from "./packing.js";

/** About what one thread deflates in haste, on a busy laptop. Doing it thoroughly takes twice as long. */
const THREAD_BYTES_PER_SECOND = 48 * 1024 * 1024;
/** Thorough threads keep ahead of a link with this part of that speed, if the data shrinks to half. */
const THOROUGH_UP_TO = 1 / 4;
/** On a link that is as fast as the threads they gain little, and take as much from the cores that send. */
const IN_VAIN_FROM = 1;

/** The link that chunks are about to take. */
export interface Outlet {
  /** Its estimated rate, which errs upwards, and the rate that it is known to have reached. */
  readonly bandwidthBytesPerSecond: number;
  readonly deliveredBytesPerSecond: number;
  /** What it has yet to carry, at each priority. */
  readonly queuedBytes: readonly number[];
}

/** Packs the chunks of transfers that share some threads. */
export class Deflater {
  #waitingBytes = 0;

  constructor(private readonly workers: WorkerPool) {}

  async pack(raw: readonly RawChunk[], outlet: () => Outlet): Promise<PackedChunk[]> {
    const promising = raw.filter((chunk) => chunk.isPromising ?? looksCompressible(chunk.data));
    const effort = totalSize(promising) <= IN_PLACE_DEFLATE_BYTES ? "thorough" : this.#effortFor(outlet());
    const deflated = effort ? await this.#deflate(promising, effort) : [];
    let next = 0;
    return raw.map((chunk) => {
      const { hash, size, data } = chunk;
      if (chunk !== promising[next]) return { hash, size, data };
      const packed = deflated[next++];
      return packed ? { hash, size, data: packed } : { hash, size, data, deferred: true };
    });
  }

  #effortFor({ bandwidthBytesPerSecond, deliveredBytesPerSecond, queuedBytes }: Outlet): Effort | undefined {
    const speed = (this.workers.threads ?? 1) * THREAD_BYTES_PER_SECOND;
    if (bandwidthBytesPerSecond <= THOROUGH_UP_TO * speed) return "thorough";
    const ratio = deliveredBytesPerSecond / speed;
    const isLinkBusyMeanwhile = this.#waitingBytes * ratio <= queuedBytes.reduce((sum, bytes) => sum + bytes, 0);
    return ratio < IN_VAIN_FROM && isLinkBusyMeanwhile ? "hasty" : undefined;
  }

  async #deflate(chunks: readonly RawChunk[], effort: Effort): Promise<Buffer[]> {
    const bytes = totalSize(chunks);
    this.#waitingBytes += bytes;
    try {
      return await deflateChunks(this.workers, chunks, effort);
    } finally {
      this.#waitingBytes -= bytes;
    }
  }
}
