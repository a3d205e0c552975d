import { LRUCache } from "lru-cache";
import { crc32 } from "../../platform/crc.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import type { Disk, DiskFile } from "../../platform/disk.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import type { Witness } from "../store/journal.js";
import type { WitnessedFiles } from "../store/store.js";

const OPEN_FILES = 256;
const FOLDERS = 256;
const BLOBS_IN_A_ROW = 2048;

/** The local copy of some contents is not what was written. */
export class DamagedBlobError extends FsError {
  constructor(message: string) {
    super("EIO", message);
  }
}

export class DiskFullError extends FsError {
  constructor() {
    super("ENOSPC", "the cache's disk is full");
  }
}

/** The plain files that hold contents, by number, with a bounded pool of descriptors. */
export class BlobFiles implements WitnessedFiles {
  readonly #open = new LRUCache<number, DiskFile>({ max: OPEN_FILES, dispose: (file) => file.close() });
  readonly #madeFolders = new Set<string>();

  constructor(
    private readonly disk: Disk,
    private readonly directory: string,
  ) {
    disk.makeDirectory(directory);
  }

  pathOf(blob: number): string {
    return `${this.#folderOf(blob)}/${numberKey(blob)}`;
  }

  /** Returns the count, which is 0 for a file that is missing. */
  readSome(blob: number, into: Buffer, at: number): number {
    try {
      return this.#file(blob, "existing").read(into, at);
    } catch (error) {
      if (codeOf(error) !== "ENOENT") throw error;
      return 0;
    }
  }

  /** Fills `into`, or gives `EIO`. */
  read(blob: number, into: Buffer, at: number): void {
    if (this.readSome(blob, into, at) < into.length)
      throw new DamagedBlobError(`${this.pathOf(blob)} is missing or cut short`);
  }

  write(blob: number, data: Buffer, at: number): void {
    try {
      this.#file(blob, "create").write(data, at);
    } catch (error) {
      const code = codeOf(error);
      if (code === "ENOSPC" || code === "EDQUOT") throw new DiskFullError();
      throw code === "EFBIG" ? new FsError("EFBIG", "the file is too large for the cache's disk") : error;
    }
  }

  checksum(blob: number, at: number, length: number): number {
    const data = Buffer.allocUnsafe(length);
    this.read(blob, data, at);
    return crc32(data);
  }

  /** Undefined if the blob is missing or cut short. */
  checksumIfThere(blob: number, at: number, length: number): number | undefined {
    try {
      return this.checksum(blob, at, length);
    } catch (error) {
      if (error instanceof DamagedBlobError) return undefined;
      throw error;
    }
  }

  holds([blob, at, length, crc]: Witness): boolean {
    return this.checksumIfThere(blob, at, length) === crc;
  }

  remove(blob: number): void {
    this.#open.delete(blob);
    this.disk.remove(this.pathOf(blob));
  }

  /** The blobs on the disk, a folder at a time. */
  *list(): Generator<number[]> {
    for (const folder of this.disk.list(this.directory))
      yield this.disk.list(`${this.directory}/${folder}`).map(parseNumberKey).filter(Number.isSafeInteger);
  }

  close(): void {
    this.#open.clear();
  }

  #folderOf(blob: number): string {
    return `${this.directory}/${(Math.floor(blob / BLOBS_IN_A_ROW) % FOLDERS).toString(16)}`;
  }

  #file(blob: number, mode: "existing" | "create"): DiskFile {
    let file = this.#open.get(blob);
    if (!file) {
      const folder = this.#folderOf(blob);
      if (mode === "create" && !this.#madeFolders.has(folder)) {
        this.disk.makeDirectory(folder);
        this.#madeFolders.add(folder);
      }
      file = this.disk.open(this.pathOf(blob), mode);
      this.#open.set(blob, file);
    }
    return file;
  }
}
