import type { PackedChunk } from "../../chunks/index.js";
import { numberKey } from "../../platform/database.js";
import type { Logger } from "../../platform/platform.js";
import type { Ledger } from "../ledger/ledger.js";
import type { ChunkStore, PackEntry } from "../stores/chunk-store.js";
import { CHUNKS, PACKS } from "../tables.js";
import { chunkKey, isSameLocation, setChunks } from "./chunk-index.js";
import type { Vault } from "./vault.js";

/** A pack is rewritten once less than this much of it is in use, or on a nearly full disk the second figure. */
const LIVE_FRACTION = 0.5;
const LIVE_FRACTION_WHEN_FULL = 0.9;
const NEARLY_FULL = 0.05;
const STEP_CHUNKS = 128;

/**
 * Gives back the space of freed chunks. A pack's live chunks are copied and flushed, then the index moves to the copies,
 * and only then does the pack go. A crash at any point leaves nothing worse than garbage.
 */
export class Compactor {
  private sizes = new Map<number, number>();
  /** The live bytes of packs that could not be emptied, so that they are tried again only after a change. */
  private readonly stuck = new Map<number, number>();

  constructor(
    private readonly ledger: Ledger,
    private readonly store: ChunkStore,
    private readonly vault: Vault,
    private readonly logger: Logger,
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
    for (const { pack, bytes } of packs) {
      // What has just been appended is not in the index yet, and only looks like garbage.
      if (before.get(pack) !== bytes) continue;
      const live = await this.liveBytes(pack);
      if (live <= bytes * fraction && this.stuck.get(pack) !== live) due.push({ pack, live });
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
      this.logger.error({ pack: pack.toString(16) }, 'a pack is damaged and cannot be compacted; run "mfs fsck"');
      return;
    }
    this.stuck.delete(pack);
    // The pack was listed before this, so it is none of a successor's, and a successor will never refer to it.
    await this.assertOwned();
    await this.store.remove(pack);
  }

  private async move(entries: readonly PackEntry[]): Promise<void> {
    const located = await this.ledger.read((view) => this.vault.locate(view, entries));
    const live = entries.filter(({ location }, index) => {
      const record = located[index]?.record;
      return record && isSameLocation(record, location) && record.length === location.length;
    });
    const data = await this.store.read(live.map((entry) => entry.location));
    const chunks = live.flatMap((entry, index): (PackEntry & PackedChunk)[] =>
      data[index] ? [{ ...entry, data: data[index] }] : [],
    );
    const copies = await this.store.append(chunks);
    await this.ledger.write(async (transaction) => {
      for (const [index, chunk] of chunks.entries()) {
        const record = await transaction.get(CHUNKS, chunkKey(chunk));
        if (!record || !isSameLocation(record, chunk.location)) continue;
        await setChunks(transaction, [[chunkKey(chunk), record, { ...record, ...copies[index] }]]);
      }
    });
  }
}
