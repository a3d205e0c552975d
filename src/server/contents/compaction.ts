import { deflateChunks, type PackedChunk } from "../../chunks/index.js";
import { crc32 } from "../../platform/crc.js";
import { numberKey } from "../../platform/database.js";
import type { Platform } from "../../platform/platform.js";
import type { Ledger } from "../ledger/ledger.js";
import { EVERYTHING } from "../ledger/view.js";
import type { ChunkStore, PackEntry } from "../stores/chunk-store.js";
import { CHUNKS, DEFERRED, PACKS } from "../tables.js";
import { chunkKey, isSameLocation, setChunks } from "./chunk-index.js";
import { findDamaged } from "./chunk-reader.js";
import type { Vault } from "./vault.js";

/** A pack is rewritten once less than this much of it is in use, or on a nearly full disk the second figure. */
const LIVE_FRACTION = 0.5;
const LIVE_FRACTION_WHEN_FULL = 0.9;
const NEARLY_FULL = 0.05;
/** Or once this much of it has yet to be deflated. */
const DEFERRED_FRACTION = 0.1;
/** About 40 s of one thread's work, after which the rest of reclamation gets its turn. */
const MAX_DEFLATED_BYTES_PER_RUN = 1024 ** 3;
const STEP_CHUNKS = 128;

/** A live chunk of a pack that is being emptied. */
interface Moving extends PackEntry, PackedChunk {
  /** Of its data, if that is no longer what was stored. */
  readonly crc?: number;
}

/**
 * Gives back the space of freed chunks, and deflates deferred ones. A pack's live chunks are copied and flushed, then the
 * index moves to the copies, and only then does the pack go. A crash at any point leaves nothing worse than garbage.
 */
export class Compactor {
  private sizes = new Map<number, number>();
  /** The live bytes of packs that could not be emptied, so that they are tried again only after a change. */
  private readonly stuck = new Map<number, number>();

  constructor(
    private readonly ledger: Ledger,
    private readonly store: ChunkStore,
    private readonly vault: Vault,
    private readonly platform: Pick<Platform, "logger" | "workers">,
    /** Lets other work run, and throws if the server is stopping. */
    private readonly pause: () => Promise<void>,
    /** Throws if another server has taken the volume. */
    private readonly assertOwned: () => Promise<void>,
  ) {}

  async run(): Promise<void> {
    const packs = await this.store.list();
    const before = this.sizes;
    this.sizes = new Map(packs.map(({ pack, bytes }) => [pack, bytes]));
    const { freeBytes, totalBytes } = await this.vault.space();
    const fraction = freeBytes < totalBytes * NEARLY_FULL ? LIVE_FRACTION_WHEN_FULL : LIVE_FRACTION;
    const due: { pack: number; live: number }[] = [];
    const deferred = new Map(await this.ledger.read((view) => view.scan(DEFERRED, EVERYTHING, packs.length)));
    let deflatedBytes = 0;
    for (const { pack, bytes } of packs) {
      // What has just been appended is not in the index yet, and only looks like garbage.
      if (before.get(pack) !== bytes) continue;
      const live = await this.liveBytes(pack);
      if (this.stuck.get(pack) === live) continue;
      const deferredBytes = deferred.get(numberKey(pack)) ?? 0;
      const isDeflated = deferredBytes > bytes * DEFERRED_FRACTION && deflatedBytes < MAX_DEFLATED_BYTES_PER_RUN;
      if (isDeflated) deflatedBytes += deferredBytes;
      if (isDeflated || live <= bytes * fraction) due.push({ pack, live });
    }
    // The emptiest go first, and so make room for copying the others.
    for (const { pack } of due.sort((a, b) => a.live - b.live)) await this.compact(pack);
  }

  private liveBytes(pack: number): Promise<number> {
    return this.ledger.read(async (view) => (await view.get(PACKS, numberKey(pack))) ?? 0);
  }

  private async compact(pack: number): Promise<void> {
    await this.pause();
    this.vault.condemned.add(pack);
    const entries = await this.store.seal(pack);
    if ((await this.liveBytes(pack)) > 0) {
      for (let start = 0; start < entries.length; start += STEP_CHUNKS) {
        await this.move(entries.slice(start, start + STEP_CHUNKS));
        await this.pause();
      }
    }
    const live = await this.liveBytes(pack);
    if (live > 0) {
      this.stuck.set(pack, live);
      this.platform.logger.error(
        { pack: pack.toString(16) },
        'a pack is damaged and cannot be compacted; run "mfs fsck"',
      );
      return;
    }
    this.stuck.delete(pack);
    // The pack was listed before this, so it is none of a successor's, and a successor will never refer to it.
    await this.assertOwned();
    await this.store.remove(pack);
  }

  private async move(entries: readonly PackEntry[]): Promise<void> {
    const located = await this.ledger.read((view) => this.vault.locate(view, entries));
    const live = entries.flatMap((entry, index) => {
      const record = located[index]?.record;
      const isLive = record && isSameLocation(record, entry.location) && record.length === entry.location.length;
      return isLive ? [{ ...entry, deferred: record.deferred }] : [];
    });
    const data = await this.store.read(live.map((entry) => entry.location));
    const chunks = await this.deflate(
      live.flatMap((entry, index): Moving[] => (data[index] ? [{ ...entry, data: data[index] }] : [])),
    );
    const copies = await this.store.append(chunks);
    await this.ledger.write(async (transaction) => {
      for (const [index, chunk] of chunks.entries()) {
        const record = await transaction.get(CHUNKS, chunkKey(chunk));
        if (!record || !isSameLocation(record, chunk.location)) continue;
        const { deferred: _, ...moved } = { ...record, ...copies[index], crc: chunk.crc ?? record.crc };
        await setChunks(transaction, [[chunkKey(chunk), record, moved]]);
      }
    });
  }

  /** A deflated copy replaces the only one there is, so it must match the hash. What does not is left as it was found. */
  private async deflate(chunks: readonly Moving[]): Promise<Moving[]> {
    const { workers } = this.platform;
    const deferred = chunks.filter((chunk) => chunk.deferred);
    const data = await deflateChunks(workers, deferred, "thorough");
    const copies = new Map(deferred.map((chunk, index) => [chunk, { ...chunk, data: data[index] as Buffer }]));
    const damaged = await findDamaged(workers, [...copies.values()]);
    return chunks.map((chunk) => {
      const copy = copies.get(chunk);
      return copy && !damaged.has(copy) ? { ...copy, crc: crc32(copy.data) } : chunk;
    });
  }
}
