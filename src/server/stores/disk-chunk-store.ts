/**
 * Packs as files in a folder, which several processes may share. Each appends only to packs that it made itself, and
 * remembers nothing of the others. A file is open only during a call, so an idle volume costs no descriptor, a removed
 * pack's space comes back at once, and a network file system shows what was there when the call began.
 */
import { posix } from "node:path";
import type { PackedChunk } from "../../chunks/chunk.js";
import { type Disk, type DiskFile, type DiskSpace, replaceFile } from "../../platform/disk.js";
import type { Random } from "../../platform/random.js";
import { codeOf } from "../../protocol/errors.js";
import { ROOT_VOLUME } from "../../protocol/ids.js";
import {
  CHUNK_HEADER_BYTES,
  type ChunkLocation,
  type ChunkStore,
  type ChunkStores,
  type PackEntry,
  type PackInfo,
} from "./chunk-store.js";
import {
  decodeEntries,
  distribute,
  encodeEntries,
  entryBytes,
  locationsOf,
  MAGIC,
  MAX_PACK_CHUNKS,
  packName,
  parsePackName,
  randomPack,
  spansOf,
} from "./pack-format.js";

const PACK_BYTES = 64 * 1024 * 1024;
/** An empty file with this after a pack's name tells the process that made the pack to add nothing more. */
const SEALED = ".sealed";
/** From here on, getting pages and filling them takes much longer than a trip to another thread. */
const MIN_BACKGROUND_BYTES = 128 * 1024;

interface GrowingPack {
  readonly pack: number;
  /** Open while appends are under way. */
  file: DiskFile | undefined;
  appends: number;
  /** These two include what waits to be written. */
  size: number;
  chunks: number;
  /** How much has been written. */
  end: number;
  lastWrite: Promise<unknown>;
  /** The last flush that was asked for. Once one has failed, so do all after it. */
  flush: Promise<void>;
  /** That flush has not begun, so it will cover what is written now. */
  isFlushQueued: boolean;
  isNamed: boolean;
}

/** The default chunk stores. The root volume's packs lie in the folder itself, and volume N's in its subfolder N. */
export class DiskChunkStores implements ChunkStores {
  constructor(
    private readonly disk: Disk,
    private readonly random: Random,
    private readonly directory: string,
    private readonly packBytes: number = PACK_BYTES,
  ) {}

  of(volume: number): ChunkStore {
    return new DiskChunkStore(this.disk, this.random, this.folderOf(volume), this.packBytes);
  }

  async destroy(volume: number): Promise<void> {
    const folder = this.folderOf(volume);
    // In order, a pack goes before its seal.
    for (const name of namesIn(this.disk, folder).sort()) {
      if (parsePackName(name.replace(/\.(sealed|new)$/, "")) !== undefined) this.disk.remove(`${folder}/${name}`);
    }
  }

  async close(): Promise<void> {}

  private folderOf(volume: number): string {
    return volume === ROOT_VOLUME ? this.directory : `${this.directory}/${volume}`;
  }
}

/** One folder of packs. A pack from an earlier run may be torn, and is never appended to. */
export class DiskChunkStore implements ChunkStore {
  private current: GrowingPack | undefined;
  private readonly appending = new Set<Promise<unknown>>();

  constructor(
    private readonly disk: Disk,
    private readonly random: Random,
    private readonly directory: string,
    private readonly packBytes: number = PACK_BYTES,
  ) {}

  async append(chunks: readonly PackedChunk[]): Promise<ChunkLocation[]> {
    if (chunks.length === 0) return [];
    for (;;) {
      const attempt = this.appendTo(this.current ?? this.create(), chunks);
      this.appending.add(attempt);
      const locations = await attempt.finally(() => this.appending.delete(attempt));
      if (locations) return locations;
    }
  }

  async read(locations: readonly ChunkLocation[]): Promise<(Buffer | undefined)[]> {
    const results = new Array<Buffer | undefined>(locations.length);
    for (const span of spansOf(locations, CHUNK_HEADER_BYTES)) {
      const bytes = this.withPack(span.pack, (file) => readRange(file, span.start, span.end));
      distribute(span, bytes, results);
    }
    return results;
  }

  async list(): Promise<PackInfo[]> {
    return namesIn(this.disk, this.directory).flatMap((name) => {
      const pack = parsePackName(name);
      if (pack === undefined) return [];
      const size = this.disk.sizeOf(this.pathOf(pack));
      return size === undefined ? [] : [{ pack, bytes: Math.max(0, size - MAGIC.length) }];
    });
  }

  async seal(pack: number): Promise<PackEntry[]> {
    if (this.current?.pack === pack) this.current = undefined;
    else if (this.disk.sizeOf(this.pathOf(pack)) !== undefined) this.markSealed(pack);
    await Promise.allSettled(this.appending);
    return this.withPack(pack, (file) => decodeEntries(pack, file.size(), (into, at) => file.read(into, at))) ?? [];
  }

  async remove(pack: number): Promise<void> {
    if (this.current?.pack === pack) this.current = undefined;
    this.disk.remove(this.pathOf(pack));
    this.disk.remove(this.pathOf(pack) + SEALED);
  }

  async readPack(pack: number): Promise<Buffer | undefined> {
    return this.withPack(pack, (file) => readRange(file, 0, file.size()));
  }

  async writePack(pack: number, bytes: Buffer): Promise<void> {
    if (this.current?.pack === pack) this.current = undefined;
    this.disk.makeDirectory(this.directory);
    await replaceFile(this.disk, this.pathOf(pack), bytes);
  }

  async space(): Promise<DiskSpace> {
    // The folder comes with the first pack.
    let folder = this.directory;
    while (!this.current && this.disk.sizeOf(folder) === undefined) folder = posix.dirname(folder);
    return this.disk.space(folder);
  }

  async close(): Promise<void> {
    while (this.appending.size > 0) await Promise.allSettled(this.appending);
    this.current = undefined;
  }

  private pathOf(pack: number): string {
    return `${this.directory}/${packName(pack)}`;
  }

  private create(): GrowingPack {
    this.disk.makeDirectory(this.directory);
    let pack: number;
    do pack = randomPack(this.random);
    while (this.disk.sizeOf(this.pathOf(pack)) !== undefined);
    this.current = {
      pack,
      file: this.disk.open(this.pathOf(pack), "create"),
      appends: 0,
      size: MAGIC.length,
      chunks: 0,
      end: 0,
      lastWrite: Promise.resolve(),
      flush: Promise.resolve(),
      isFlushQueued: false,
      isNamed: false,
    };
    return this.current;
  }

  /** Undefined if the pack has been sealed or removed, perhaps by another process, and the chunks must go elsewhere. */
  private async appendTo(growing: GrowingPack, chunks: readonly PackedChunk[]): Promise<ChunkLocation[] | undefined> {
    const path = this.pathOf(growing.pack);
    growing.appends++;
    try {
      growing.file ??= this.isSealed(path) ? undefined : this.disk.open(path, "existing");
      if (growing.file) {
        const locations = await this.write(growing, growing.file, chunks);
        await this.flush(growing, growing.file);
        // Whoever seals it after this will find these chunks.
        if (!this.isSealed(path) && this.disk.sizeOf(path) !== undefined) return locations;
      }
    } catch (error) {
      if (!isGone(error)) throw error;
    } finally {
      if (--growing.appends === 0) {
        const { file } = growing;
        growing.file = undefined;
        file?.close();
      }
    }
    this.retire(growing);
    return undefined;
  }

  /** One write follows another, so a failure leaves no gap. */
  private write(growing: GrowingPack, file: DiskFile, chunks: readonly PackedChunk[]): Promise<ChunkLocation[]> {
    const length = entryBytes(chunks);
    growing.size += length;
    growing.chunks += chunks.length;
    if (growing.size >= this.packBytes || growing.chunks >= MAX_PACK_CHUNKS) this.retire(growing);
    const write = async (): Promise<ChunkLocation[]> => {
      const { end } = growing;
      const parts = encodeEntries(chunks);
      if (end === 0) parts.unshift(MAGIC);
      try {
        if (length >= MIN_BACKGROUND_BYTES && file.writeInBackground) await file.writeInBackground(parts, end);
        else file.write(Buffer.concat(parts), end);
      } catch (error) {
        growing.size -= length;
        growing.chunks -= chunks.length;
        file.truncate(end);
        throw error;
      }
      const start = Math.max(end, MAGIC.length);
      growing.end = start + length;
      return locationsOf(chunks, growing.pack, start);
    };
    const written = growing.lastWrite.then(write, write);
    growing.lastWrite = written;
    return written;
  }

  private flush(growing: GrowingPack, file: DiskFile): Promise<void> {
    if (growing.isFlushQueued) return growing.flush;
    growing.isFlushQueued = true;
    growing.flush = growing.flush.then(async () => {
      growing.isFlushQueued = false;
      try {
        await (growing.isNamed ? file.sync() : this.disk.sync([this.pathOf(growing.pack)]));
      } catch (error) {
        this.retire(growing);
        throw error;
      }
      growing.isNamed = true;
    });
    return growing.flush;
  }

  private retire(growing: GrowingPack): void {
    if (this.current === growing) this.current = undefined;
  }

  private isSealed(path: string): boolean {
    return this.disk.sizeOf(path + SEALED) !== undefined;
  }

  private markSealed(pack: number): void {
    try {
      this.disk.open(this.pathOf(pack) + SEALED, "create").close();
    } catch (error) {
      // Compaction is the way out of a disk that has no room even for an empty file, so it must go on.
      if (codeOf(error) !== "ENOSPC" && codeOf(error) !== "EDQUOT") throw error;
    }
  }

  /** Undefined if there is no such pack. */
  private withPack<T>(pack: number, use: (file: DiskFile) => T): T | undefined {
    let file: DiskFile | undefined;
    try {
      file = this.disk.open(this.pathOf(pack), "existing");
      return use(file);
    } catch (error) {
      if (isGone(error)) return undefined;
      throw error;
    } finally {
      file?.close();
    }
  }
}

/** NFS gives `ESTALE` for a file that another machine has removed. */
function isGone(error: unknown): boolean {
  return codeOf(error) === "ENOENT" || codeOf(error) === "ESTALE";
}

function namesIn(disk: Disk, directory: string): string[] {
  return disk.sizeOf(directory) === undefined ? [] : disk.list(directory);
}

function readRange(file: DiskFile, start: number, end: number): Buffer {
  const bytes = Buffer.allocUnsafe(end - start);
  return bytes.subarray(0, file.read(bytes, start));
}
