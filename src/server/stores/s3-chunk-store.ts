/** Packs as objects, under a folder for each volume. An object cannot grow, so each is written whole, once. */
import type { PackedChunk } from "../../chunks/chunk.js";
import type { DiskSpace } from "../../platform/disk.js";
import type { Random } from "../../platform/random.js";
import { SetupError } from "../../protocol/errors.js";
import type { ChunkLocation, ChunkStore, ChunkStores, PackEntry, PackInfo } from "./chunk-store.js";
import { UnavailableError } from "./errors.js";
import { inLanes } from "./lanes.js";
import {
  decodeEntries,
  distribute,
  encodeEntries,
  entryBytes,
  locationsOf,
  MAGIC,
  MAX_PACK_CHUNKS,
  nextPack,
  packName,
  parsePackName,
  randomPack,
  spansOf,
} from "./pack-format.js";
import type { S3Bucket } from "./s3-bucket.js";

/** Appends that come while a volume has this many uploads under way share the next. */
const MAX_UPLOADS = 4;
const GROUP_BYTES = 16 * 1024 * 1024;
/** Fetching this much that nobody wants is cheaper than another request. */
const GAP_BYTES = 64 * 1024;
const REQUESTS_PER_CALL = 16;
const MAX_NUMBERS_TRIED = 8;
/** A bucket does not tell its limit, if it has one. */
const SPACE: DiskSpace = { totalBytes: 2 ** 50, freeBytes: 2 ** 50 };

export class S3ChunkStores implements ChunkStores {
  constructor(
    private readonly bucket: S3Bucket,
    private readonly random: Random,
  ) {}

  /** Tries each kind of request on an object of its own. */
  async checkAccess(): Promise<void> {
    const token = this.random.bytes(8);
    const name = `probe-${token.toString("hex")}`;
    for await (const _page of this.bucket.list(name));
    await this.bucket.put(name, token, "create");
    const copy = await this.bucket.get(name);
    await this.bucket.delete(name);
    if (!copy?.equals(token) || (await this.bucket.get(name))) {
      throw new SetupError("the S3 service does not show at once what is written; use one with strong consistency");
    }
  }

  of(volume: number): ChunkStore {
    return new S3ChunkStore(this.bucket, this.random, `${volume}/`);
  }

  async destroy(volume: number): Promise<void> {
    const store = this.of(volume);
    await inLanes(await store.list(), REQUESTS_PER_CALL, ({ pack }) => store.remove(pack));
  }

  async close(): Promise<void> {
    this.bucket.close();
  }
}

/** Appends that will share a pack. */
interface Group {
  readonly chunks: PackedChunk[];
  bytes: number;
  readonly locations: Promise<ChunkLocation[]>;
  readonly start: () => void;
}

class S3ChunkStore implements ChunkStore {
  private readonly waiting: Group[] = [];
  private readonly unfinished = new Set<Promise<unknown>>();
  private lastPack: number | undefined;

  constructor(
    private readonly bucket: S3Bucket,
    private readonly random: Random,
    private readonly folder: string,
  ) {}

  async append(chunks: readonly PackedChunk[]): Promise<ChunkLocation[]> {
    if (chunks.length === 0) return [];
    const bytes = entryBytes(chunks);
    let group = this.waiting.at(-1);
    if (!group || group.bytes + bytes > GROUP_BYTES || group.chunks.length + chunks.length > MAX_PACK_CHUNKS) {
      group = this.newGroup();
    }
    const first = group.chunks.length;
    for (const chunk of chunks) group.chunks.push(chunk);
    group.bytes += bytes;
    return (await group.locations).slice(first, first + chunks.length);
  }

  async read(locations: readonly ChunkLocation[]): Promise<(Buffer | undefined)[]> {
    const results = new Array<Buffer | undefined>(locations.length);
    await inLanes(spansOf(locations, GAP_BYTES), REQUESTS_PER_CALL, async (span) =>
      distribute(span, await this.bucket.get(this.nameOf(span.pack), span), results),
    );
    return results;
  }

  async list(): Promise<PackInfo[]> {
    const packs: PackInfo[] = [];
    for await (const page of this.bucket.list(this.folder)) {
      for (const { name, size } of page) {
        const pack = parsePackName(name);
        if (pack !== undefined) packs.push({ pack, bytes: Math.max(0, size - MAGIC.length) });
      }
    }
    return packs;
  }

  async seal(pack: number): Promise<PackEntry[]> {
    const bytes = await this.readPack(pack);
    return bytes ? decodeEntries(pack, bytes.length, (into, at) => bytes.copy(into, 0, at)) : [];
  }

  remove(pack: number): Promise<void> {
    return this.bucket.delete(this.nameOf(pack));
  }

  readPack(pack: number): Promise<Buffer | undefined> {
    return this.bucket.get(this.nameOf(pack));
  }

  async writePack(pack: number, bytes: Buffer): Promise<void> {
    await this.bucket.put(this.nameOf(pack), bytes, "replace");
  }

  async space(): Promise<DiskSpace> {
    return SPACE;
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.unfinished);
  }

  private nameOf(pack: number): string {
    return this.folder + packName(pack);
  }

  private newGroup(): Group {
    let start = (): void => undefined;
    const chunks: PackedChunk[] = [];
    const locations: Promise<ChunkLocation[]> = new Promise<void>((resolve) => {
      start = resolve;
    })
      .then(() => this.upload(chunks))
      .finally(() => {
        this.unfinished.delete(locations);
        this.startUploads();
      });
    const group = { chunks, bytes: 0, locations, start };
    this.unfinished.add(locations);
    this.waiting.push(group);
    queueMicrotask(() => this.startUploads());
    return group;
  }

  private startUploads(): void {
    while (this.waiting.length > 0 && this.unfinished.size - this.waiting.length < MAX_UPLOADS) {
      this.waiting.shift()?.start();
    }
  }

  /**
   * A volume may have millions of packs, so numbers that were all random would clash some day. Counting on from a random
   * start makes that remote even on a service that ignores the condition that the object be new.
   */
  private async upload(chunks: readonly PackedChunk[]): Promise<ChunkLocation[]> {
    const bytes = Buffer.concat([MAGIC, ...encodeEntries(chunks)]);
    for (let tried = 0; tried < MAX_NUMBERS_TRIED; tried++) {
      const pack = this.lastPack === undefined ? randomPack(this.random) : nextPack(this.lastPack);
      this.lastPack = pack;
      if (await this.bucket.put(this.nameOf(pack), bytes, "create")) return locationsOf(chunks, pack, MAGIC.length);
      this.lastPack = undefined;
    }
    throw new UnavailableError("the S3 service says that every new pack is there already; check what stands before it");
  }
}
