import { LRUCache } from "lru-cache";
import { HASH_BYTES, MAX_CHUNK_BYTES, type PackedChunk } from "../../chunks/chunk.js";
import type { Disk, DiskFile, DiskSpace } from "../../platform/disk.js";
import type { Random } from "../../platform/random.js";
import { codeOf } from "../../protocol/errors.js";
import {
  CHUNK_HEADER_BYTES,
  type ChunkLocation,
  type ChunkStore,
  type PackEntry,
  type PackInfo,
} from "./chunk-store.js";

const PACK_BYTES = 64 * 1024 * 1024;
const MAGIC = Buffer.from("MFSPACK1");
const PACK_NAME = /^[0-9a-f]{12}\.pack$/;
const MAX_OPEN_FILES = 64;
/** Bounds the entries that `seal` returns at once. */
const MAX_PACK_CHUNKS = 65_536;

interface OpenPack {
  readonly pack: number;
  readonly file: DiskFile;
  size: number;
  chunks: number;
  /** The last flush that was asked for. Once one has failed, so do all after it. */
  flush: Promise<void>;
  /** That flush has not begun, so it will cover what is written now. */
  isFlushQueued: boolean;
  isNamed: boolean;
}

/** The default chunk store: a folder of pack files. A pack from an earlier run may be torn, and is never appended to. */
export class DiskChunkStore implements ChunkStore {
  private current: OpenPack | undefined;
  private draft = Buffer.alloc(0);
  private readonly closing = new Set<Promise<void>>();
  private readonly readers = new LRUCache<number, DiskFile>({ max: MAX_OPEN_FILES, dispose: (file) => file.close() });

  constructor(
    private readonly disk: Disk,
    private readonly random: Random,
    private readonly directory: string,
    private readonly packBytes: number = PACK_BYTES,
  ) {
    disk.makeDirectory(directory);
  }

  async append(chunks: readonly PackedChunk[]): Promise<ChunkLocation[]> {
    if (chunks.length === 0) return [];
    const open = this.current ?? this.create();
    const length = chunks.reduce((sum, chunk) => sum + CHUNK_HEADER_BYTES + chunk.data.length, 0);
    if (length > this.draft.length) this.draft = Buffer.allocUnsafe(length);
    const bytes = this.draft.subarray(0, length);
    let at = 0;
    const locations = chunks.map(({ hash, size, data }): ChunkLocation => {
      bytes.set(hash, at);
      at = bytes.writeUInt32LE(data.length, bytes.writeUInt32LE(size, at + HASH_BYTES));
      bytes.set(data, at);
      at += data.length;
      return { pack: open.pack, offset: open.size + at - data.length, length: data.length };
    });
    try {
      if (open.size === MAGIC.length) open.file.write(MAGIC, 0);
      open.file.write(bytes, open.size);
    } catch (error) {
      open.file.truncate(open.chunks === 0 ? 0 : open.size);
      throw error;
    }
    open.size += bytes.length;
    open.chunks += chunks.length;
    const flushed = this.flush(open);
    if (open.size >= this.packBytes || open.chunks >= MAX_PACK_CHUNKS) this.retire(open);
    try {
      await flushed;
    } catch (error) {
      this.retire(open);
      throw error;
    }
    return locations;
  }

  async read(locations: readonly ChunkLocation[]): Promise<(Buffer | undefined)[]> {
    const results: (Buffer | undefined)[] = [];
    for (const run of adjacentRuns(locations)) {
      const bytes = Buffer.allocUnsafe(run.end - run.start);
      const count = this.reader(run.pack)?.read(bytes, run.start) ?? 0;
      for (const { offset, length } of run.locations) {
        const at = offset - run.start;
        results.push(at + length <= count ? bytes.subarray(at, at + length) : undefined);
      }
    }
    return results;
  }

  async list(): Promise<PackInfo[]> {
    return this.disk
      .list(this.directory)
      .filter((name) => PACK_NAME.test(name))
      .map((name) => {
        const pack = Number.parseInt(name, 16);
        return { pack, bytes: Math.max(0, (this.disk.sizeOf(this.pathOf(pack)) ?? 0) - MAGIC.length) };
      });
  }

  async seal(pack: number): Promise<PackEntry[]> {
    if (this.current?.pack === pack) this.retire(this.current);
    const entries: PackEntry[] = [];
    const file = this.reader(pack);
    const end = file?.size() ?? 0;
    for (let at = MAGIC.length; file && at + CHUNK_HEADER_BYTES <= end; ) {
      const header = Buffer.allocUnsafe(CHUNK_HEADER_BYTES);
      file.read(header, at);
      const size = header.readUInt32LE(HASH_BYTES);
      const length = header.readUInt32LE(HASH_BYTES + 4);
      const offset = at + CHUNK_HEADER_BYTES;
      if (length === 0 || length > size || size > MAX_CHUNK_BYTES || offset + length > end) break;
      entries.push({ hash: header.subarray(0, HASH_BYTES), size, location: { pack, offset, length } });
      at = offset + length;
    }
    return entries;
  }

  async remove(pack: number): Promise<void> {
    if (this.current?.pack === pack) this.retire(this.current);
    this.readers.delete(pack);
    this.disk.remove(this.pathOf(pack));
  }

  async space(): Promise<DiskSpace> {
    return this.disk.space(this.directory);
  }

  async close(): Promise<void> {
    if (this.current) this.retire(this.current);
    await Promise.all(this.closing);
    this.readers.clear();
  }

  private pathOf(pack: number): string {
    return `${this.directory}/${pack.toString(16).padStart(12, "0")}.pack`;
  }

  private create(): OpenPack {
    let pack: number;
    do pack = this.random.bytes(6).readUIntBE(0, 6);
    while (this.disk.sizeOf(this.pathOf(pack)) !== undefined);
    const file = this.disk.open(this.pathOf(pack), "create");
    const flush = Promise.resolve();
    this.current = { pack, file, size: MAGIC.length, chunks: 0, flush, isFlushQueued: false, isNamed: false };
    return this.current;
  }

  private flush(open: OpenPack): Promise<void> {
    if (open.isFlushQueued) return open.flush;
    open.isFlushQueued = true;
    open.flush = open.flush.then(async () => {
      open.isFlushQueued = false;
      await (open.isNamed ? open.file.sync() : this.disk.sync([this.pathOf(open.pack)]));
      open.isNamed = true;
    });
    return open.flush;
  }

  private retire(open: OpenPack): void {
    if (this.current !== open) return;
    this.current = undefined;
    // A failed flush has been reported to those who appended.
    const closed: Promise<void> = open.flush
      .finally(() => open.file.close())
      .catch(() => undefined)
      .then(() => void this.closing.delete(closed));
    this.closing.add(closed);
  }

  private reader(pack: number): DiskFile | undefined {
    try {
      const file = this.readers.get(pack) ?? this.disk.open(this.pathOf(pack), "existing");
      this.readers.set(pack, file);
      return file;
    } catch (error) {
      if (codeOf(error) === "ENOENT") return undefined;
      throw error;
    }
  }
}

interface Run {
  readonly pack: number;
  readonly start: number;
  end: number;
  readonly locations: ChunkLocation[];
}

/** Groups locations that one read can serve. */
function adjacentRuns(locations: readonly ChunkLocation[]): Run[] {
  const runs: Run[] = [];
  for (const location of locations) {
    const { pack, offset, length } = location;
    const last = runs.at(-1);
    if (last?.pack === pack && last.end + CHUNK_HEADER_BYTES === offset) {
      last.end = offset + length;
      last.locations.push(location);
    } else runs.push({ pack, start: offset, end: offset + length, locations: [location] });
  }
  return runs;
}
