import type { Platform } from "../platform/platform.js";
import { SetupError } from "../protocol/errors.js";
import type { Unsent } from "../protocol/grants.js";
import { type Id, NONE } from "../protocol/ids.js";
import { BlobFiles } from "./contents/blob-files.js";
import { ChunkIndex } from "./contents/chunk-index.js";
import { ContentCache } from "./contents/content-cache.js";
import { type Draft, draftsOf } from "./files/drafts.js";
import { Log } from "./log/log.js";
import { Recorder } from "./log/recorder.js";
import { Starvation } from "./log/starvation.js";
import { Metadata } from "./names/metadata.js";
import { View } from "./names/view.js";
import { IdSource } from "./store/id-source.js";
import { Store } from "./store/store.js";
import type { Table } from "./store/table.js";
import { ignore } from "./waiting.js";

export const LOST_RECORDS =
  'cache.db has lost its records, and the "files" folder may hold unsent contents without their names';

export const CUT_SHORT =
  "the changes of the last seconds before the client stopped are not whole on the disk, as after a power loss";

/** All that a cache folder holds, without any network. The caller has its lock. */
export class LocalCache {
  readonly store: Store;
  readonly ids: IdSource;
  readonly index: ChunkIndex;
  readonly cache: ContentCache;
  readonly log: Log;
  readonly metadata: Metadata;
  readonly view: View;
  readonly starvation: Starvation;
  readonly recorder: Recorder;
  readonly drafts: Table<Draft>;

  /** Reads the cache and changes nothing that it holds. */
  constructor(
    private readonly platform: Platform,
    directory: string,
    device: number,
    unsentOf: (id: Id) => Unsent | undefined,
    isSilent: (volume: number) => boolean = () => true,
  ) {
    const files = new BlobFiles(platform.disk, `${directory}/files`);
    this.store = new Store(platform, directory, files);
    this.ids = new IdSource(this.store, device);
    this.index = new ChunkIndex(this.store, platform.clock);
    this.cache = new ContentCache(this.store, files, this.index, this.ids, platform.clock);
    this.log = new Log(this.store, this.cache);
    this.metadata = new Metadata(this.store, ({ id, volume }) => isSilent(volume) || this.log.mentions(id));
    this.view = new View(this.metadata, this.log, unsentOf);
    this.starvation = new Starvation(platform.clock, isSilent);
    this.recorder = new Recorder(this.log, this.view, this.ids, platform.clock, this.starvation);
    this.drafts = draftsOf(this.store);
  }

  /** The database is new although there are contents, which a start would sweep away as belonging to nothing. */
  hasLostRecords(): boolean {
    if (!this.store.isNew) return false;
    for (const blobs of this.cache.files.list()) if (blobs.length > 0) return true;
    return false;
  }

  /** Makes what was recovered durable, and finishes what the last run left open. */
  async resume(): Promise<void> {
    if (this.hasLostRecords())
      throw new SetupError(`${LOST_RECORDS}; keep this cache, and mount with a new --cache-dir`);
    if (this.store.isCutShort) this.platform.logger.warn({}, `${CUT_SHORT}, and are dropped`);
    this.ids.reserve();
    await this.store.checkpoint();
    const drafts = [...this.drafts.numberedRows()];
    // All are pinned first, since a draft may share its blob with a store that another draft supersedes.
    const contents = drafts.map(([, { closed }]) => closed && this.cache.pin(closed.placement));
    for (const [index, [key, { node, closed }]] of drafts.entries()) {
      const pinned = contents[index];
      if (closed && pinned) this.recorder.store(closed.fields, pinned);
      else this.#dropUnfinished(node);
      this.drafts.delete(key);
    }
    // After a power loss they would be published again, under other identifiers. A full disk must not stop the start.
    if (drafts.length > 0) await this.store.sync().catch(ignore);
  }

  close(): void {
    this.index.close();
    this.store.close();
    this.cache.files.close();
  }

  /** A new file that was never closed has no contents, and would only hold its name. */
  #dropUnfinished(id: Id): void {
    const node = this.view.node(id);
    const hasReplaced = this.log
      .ofNode(id)
      .some(({ record: { update } }) => update.kind === "rename" && update.replaces);
    if (node?.version === NONE && node.links === 1 && !hasReplaced && this.view.entry(node.parent, node.name) === id)
      this.recorder.remove(node, [node.parent, node.name]);
  }
}
