/**
 * A disk in memory that keeps no more through a power loss than `Disk` promises: a file's contents and its name become
 * durable separately, and a sync covers only what came before it. Directories alone are durable as soon as they are made.
 */
import { posix } from "node:path";
import type { Database } from "../database.js";
import type { Disk, DiskFile, DiskLock } from "../disk.js";
import type { Random } from "../random.js";
import { systemError } from "../system-error.js";
import { SimulatedDatabase, Table } from "./database.js";
import { FileContents, Space } from "./file-contents.js";
import { NameJournal } from "./name-journal.js";
import type { SimulatedProcess } from "./process.js";

interface Inode {
  readonly contents: FileContents;
  /** Set if the file is a database. */
  table?: Table;
  /** Its name and its open descriptors. With none left, its space is free. */
  references: number;
  isLocked: boolean;
}

const NOT_NORMAL = /^[^/]|\/\/|\/\.\.?(\/|$)|.\/$/;

function normal(path: string): string {
  return NOT_NORMAL.test(path) ? posix.resolve("/", path) : path;
}

function failure(code: string, path: string): Error {
  return systemError(code, `${code}: ${path}`);
}

function allocatedBytes(inode: Inode): number {
  return inode.contents.allocatedBytes + (inode.table?.allocatedBytes ?? 0);
}

export class SimulatedDisk {
  /** How long each sync takes. */
  syncMs = 1;
  private readonly space = new Space();
  private readonly files = new Map<string, Inode>();
  /** The names in each directory. */
  private readonly directories = new Map<string, Set<string>>([["/", new Set()]]);
  private readonly journal = new NameJournal<Inode>();

  constructor(private readonly random: Random) {}

  /** Past this, writes to files and databases give `ENOSPC`. */
  get capacityBytes(): number {
    return this.space.capacityBytes;
  }

  set capacityBytes(bytes: number) {
    this.space.capacityBytes = bytes;
  }

  get usedBytes(): number {
    return this.space.usedBytes;
  }

  /** Every file below `directory`, in order. */
  paths(directory = "/"): string[] {
    const prefix = posix.join(normal(directory), "/");
    return [...this.files.keys()].filter((path) => path.startsWith(prefix)).sort();
  }

  flipByte(path: string, position: number): void {
    this.existing(normal(path)).contents.flipByte(position);
  }

  /** Call it with no process alive. */
  losePower(): void {
    for (const path of [...this.files.keys()]) this.bind(path, undefined);
    this.space.usedBytes = 0;
    for (const [path, inode] of this.journal.losePower(this.random)) {
      if (this.directories.has(path)) continue;
      inode.contents.losePower(this.random);
      inode.table?.losePower(this.random);
      inode.references = 1;
      this.bind(path, inode);
      this.space.usedBytes += allocatedBytes(inode);
    }
  }

  /** Removes every file, to free the memory. Call it with no process alive. */
  erase(): void {
    for (const path of [...this.files.keys()]) {
      this.remove(path);
      this.journal.beginSync(path)();
    }
  }

  /** The disk as one process uses it. */
  viewFor(process: SimulatedProcess): Disk {
    const checked = (path: string): string => {
      process.checkAlive();
      return normal(path);
    };
    return {
      open: (path, mode) => this.open(process, checked(path), mode),
      sizeOf: (path) =>
        this.files.get(checked(path))?.contents.size ?? (this.directories.has(normal(path)) ? 0 : undefined),
      rename: (from, to) => this.rename(checked(from), normal(to)),
      remove: (path) => this.remove(checked(path)),
      makeDirectory: (path) => this.makeDirectory(checked(path)),
      list: (directory) => [...this.namesIn(checked(directory))].sort(),
      sync: (paths) => this.sync(process, paths.map(normal)),
      space: () => ({ totalBytes: this.capacityBytes, freeBytes: Math.max(0, this.capacityBytes - this.usedBytes) }),
      lock: (path) => this.lock(process, checked(path)),
    };
  }

  /** A database has a name on the disk, under which its file looks empty. */
  openDatabase(process: SimulatedProcess, path: string): Database {
    process.checkAlive();
    const inode = this.created(normal(path));
    this.journal.beginSync(normal(path))();
    inode.table ??= new Table(this.space);
    return new SimulatedDatabase(inode.table, process, () => process.wait(this.syncMs));
  }

  private open(process: SimulatedProcess, path: string, mode: "read" | "existing" | "create"): DiskFile {
    const inode = mode === "create" ? this.created(path) : this.existing(path);
    let isOpen = true;
    inode.references++;
    const contents = (): FileContents => {
      process.checkAlive();
      if (!isOpen) throw failure("EBADF", path);
      return inode.contents;
    };
    return {
      read: (into, position) => contents().read(into, position),
      write: (data, position) => contents().write(data, position),
      writeInBackground: async (parts, position) => {
        await process.wait(0);
        contents().write(Buffer.concat(parts), position);
      },
      size: () => contents().size,
      truncate: (size) => contents().truncate(size),
      sync: async () => {
        const complete = (process.isAlive ? contents() : inode.contents).beginSync();
        await process.wait(this.syncMs);
        complete();
      },
      close: process.own(() => {
        isOpen = false;
        this.release(inode);
      }),
    };
  }

  private rename(from: string, to: string): void {
    const inode = this.existing(from);
    this.checkFileName(to);
    if (from === to) return;
    this.release(this.files.get(to));
    this.bind(from, undefined);
    this.bind(to, inode);
    this.journal.record([from, undefined], [to, inode]);
  }

  private remove(path: string): void {
    if (!this.files.has(path) && !this.directories.has(path)) return;
    this.release(this.existing(path));
    this.bind(path, undefined);
    this.journal.record([path, undefined]);
  }

  private makeDirectory(path: string): void {
    if (this.directories.has(path)) return;
    if (this.files.has(path)) throw failure("EEXIST", path);
    const parent = posix.dirname(path);
    if (!this.files.has(parent)) this.makeDirectory(parent);
    this.namesIn(parent).add(posix.basename(path));
    this.directories.set(path, new Set());
  }

  private async sync(process: SimulatedProcess, paths: readonly string[]): Promise<void> {
    const steps = paths.flatMap((path) => [this.files.get(path)?.contents.beginSync(), this.journal.beginSync(path)]);
    await process.wait(this.syncMs);
    for (const complete of steps) complete?.();
  }

  private lock(process: SimulatedProcess, path: string): DiskLock | undefined {
    const inode = this.created(path);
    if (inode.isLocked) return undefined;
    inode.isLocked = true;
    return {
      release: process.own(() => {
        inode.isLocked = false;
      }),
    };
  }

  private namesIn(directory: string): Set<string> {
    const names = this.directories.get(directory);
    if (!names) throw failure(this.files.has(directory) ? "ENOTDIR" : "ENOENT", directory);
    return names;
  }

  private checkFileName(path: string): void {
    if (this.directories.has(path)) throw failure("EISDIR", path);
    this.namesIn(posix.dirname(path));
  }

  private existing(path: string): Inode {
    const inode = this.files.get(path);
    if (inode) return inode;
    this.checkFileName(path);
    throw failure("ENOENT", path);
  }

  private created(path: string): Inode {
    let inode = this.files.get(path);
    if (inode) return inode;
    this.checkFileName(path);
    inode = { contents: new FileContents(this.space), references: 1, isLocked: false };
    this.bind(path, inode);
    this.journal.record([path, inode]);
    return inode;
  }

  private bind(path: string, inode: Inode | undefined): void {
    const names = this.namesIn(posix.dirname(path));
    if (inode) {
      this.files.set(path, inode);
      names.add(posix.basename(path));
    } else {
      this.files.delete(path);
      names.delete(posix.basename(path));
    }
  }

  private release(inode: Inode | undefined): void {
    if (inode && --inode.references === 0) this.space.take(-allocatedBytes(inode));
  }
}
