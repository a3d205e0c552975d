import * as fs from "node:fs";
import { dirname, resolve } from "node:path";
import { promisify } from "node:util";
import type { Disk, DiskFile, DiskLock, DiskSpace } from "../disk.js";
import { hasCode, systemError } from "../system-error.js";
import { syncAll, syncData, syncPath } from "./durability.js";
import { syncFileSystem, tryLock } from "./libc.js";

/** Past this many files, one flush of the whole file system is cheaper, although it waits for other programs' data too. */
const MAX_SEPARATE_SYNCS = 128;
/** Leaves threads of Node's pool of four to other work. */
const SYNCS_AT_ONCE = 2;

const writeParts = promisify(fs.writev);

class RealFile implements DiskFile {
  private isOpen = true;
  private backgroundCalls = 0;

  constructor(private readonly descriptor: number) {}

  /** A closed descriptor's number soon belongs to another file. */
  private get fd(): number {
    if (!this.isOpen) throw systemError("EBADF", "EBADF: the file is closed");
    return this.descriptor;
  }

  read(into: Buffer, position: number): number {
    let done = 0;
    while (done < into.length) {
      const count = fs.readSync(this.fd, into, done, into.length - done, position + done);
      if (count === 0) break;
      done += count;
    }
    return done;
  }

  write(data: Buffer, position: number): void {
    for (let done = 0; done < data.length; ) {
      done += fs.writeSync(this.fd, data, done, data.length - done, position + done);
    }
  }

  async writeInBackground(parts: readonly Buffer[], position: number): Promise<void> {
    const { bytesWritten } = await this.inBackground((fd) => writeParts(fd, parts, position));
    // A write that stops short does not say why, but the next one does.
    if (bytesWritten < parts.reduce((sum, part) => sum + part.length, 0))
      this.write(Buffer.concat(parts).subarray(bytesWritten), position + bytesWritten);
  }

  size(): number {
    return fs.fstatSync(this.fd).size;
  }

  truncate(size: number): void {
    fs.ftruncateSync(this.fd, size);
  }

  sync(): Promise<void> {
    return this.inBackground(syncData);
  }

  close(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    if (this.backgroundCalls === 0) fs.closeSync(this.descriptor);
  }

  private async inBackground<Result>(call: (fd: number) => Promise<Result>): Promise<Result> {
    const fd = this.fd;
    this.backgroundCalls++;
    try {
      return await call(fd);
    } finally {
      if (--this.backgroundCalls === 0 && !this.isOpen) fs.closeSync(fd);
    }
  }
}

async function syncEach(paths: readonly string[], sync: (fd: number) => Promise<void>): Promise<void> {
  const queue = paths.values();
  const lane = async (): Promise<void> => {
    for (const path of queue) await syncPath(path, sync);
  };
  await Promise.all(Array.from({ length: SYNCS_AT_ONCE }, lane));
}

async function syncFileSystemsOf(directories: readonly string[]): Promise<void> {
  const byDevice = new Map<number, string>();
  for (const directory of directories) {
    const stats = fs.statSync(directory, { throwIfNoEntry: false });
    if (stats) byDevice.set(stats.dev, directory);
  }
  for (const directory of byDevice.values()) await syncPath(directory, (fd) => syncFileSystem(fd, directory));
}

export class RealDisk implements Disk {
  /** Directories with a new subdirectory whose name is not durable yet, and a count that tells a later one apart. */
  private readonly grown = new Map<string, number>();
  private directoriesMade = 0;

  open(path: string, mode: "read" | "existing" | "create"): DiskFile {
    const { O_RDONLY, O_RDWR, O_CREAT } = fs.constants;
    // Without blocking, so that a FIFO in place of a file cannot hang the process.
    const flags = { read: O_RDONLY | fs.constants.O_NONBLOCK, existing: O_RDWR, create: O_RDWR | O_CREAT }[mode];
    return new RealFile(fs.openSync(path, flags, 0o600));
  }

  sizeOf(path: string): number | undefined {
    return fs.statSync(path, { throwIfNoEntry: false })?.size;
  }

  rename(from: string, to: string): void {
    fs.renameSync(from, to);
  }

  remove(path: string): void {
    try {
      fs.unlinkSync(path);
    } catch (error) {
      if (!hasCode(error, "ENOENT")) throw error;
    }
  }

  makeDirectory(path: string): void {
    const deepest = resolve(path);
    const first = fs.mkdirSync(deepest, { recursive: true, mode: 0o700 });
    if (first === undefined) return;
    for (let made = deepest; made.length >= first.length; made = dirname(made)) {
      this.grown.set(dirname(made), ++this.directoriesMade);
    }
  }

  list(directory: string): string[] {
    return fs.readdirSync(directory);
  }

  async sync(paths: readonly string[]): Promise<void> {
    if (paths.length === 0) return;
    const grown = [...this.grown];
    const directories = [...new Set([...paths.map((path) => dirname(path)), ...this.grown.keys()])];
    if (Math.max(paths.length, directories.length) > MAX_SEPARATE_SYNCS) {
      await syncFileSystemsOf(directories);
    } else {
      await Promise.all([syncEach(paths, syncData), syncEach(directories, syncAll)]);
    }
    for (const [directory, count] of grown) if (this.grown.get(directory) === count) this.grown.delete(directory);
  }

  space(path: string): DiskSpace {
    const { blocks, bavail, bsize } = fs.statfsSync(path);
    return { totalBytes: blocks * bsize, freeBytes: bavail * bsize };
  }

  lock(path: string): DiskLock | undefined {
    // Node opens every file close-on-exec, so no child process keeps the lock alive.
    const fd = fs.openSync(path, fs.constants.O_RDWR | fs.constants.O_CREAT, 0o600);
    const file = new RealFile(fd);
    let isHeld = false;
    try {
      isHeld = tryLock(fd, path);
    } finally {
      if (!isHeld) file.close();
    }
    return isHeld ? { release: () => file.close() } : undefined;
  }
}
