import type { Stat } from "../cachemgr/file-system.js";
import { isDirectory, isRegular, isSymlink } from "../protocol/attributes.js";

/** A file's attributes, under the names that `fs.Stats` uses. */
export class Stats {
  readonly ino: number;
  readonly mode: number;
  readonly nlink: number;
  readonly uid: number;
  readonly gid: number;
  readonly rdev: number;
  readonly size: number;
  readonly atimeNs: bigint;
  readonly mtimeNs: bigint;
  readonly ctimeNs: bigint;

  constructor(stat: Stat) {
    this.ino = stat.id;
    this.mode = stat.mode;
    this.nlink = stat.links;
    this.uid = stat.uid;
    this.gid = stat.gid;
    this.rdev = stat.rdev;
    this.size = stat.size;
    this.atimeNs = stat.atimeNs;
    this.mtimeNs = stat.mtimeNs;
    this.ctimeNs = stat.ctimeNs;
  }

  get mtimeMs(): number {
    return Number(this.mtimeNs / 1000n) / 1000;
  }

  get mtime(): Date {
    return new Date(this.mtimeMs);
  }

  isFile(): boolean {
    return isRegular(this.mode);
  }

  isDirectory(): boolean {
    return isDirectory(this.mode);
  }

  isSymbolicLink(): boolean {
    return isSymlink(this.mode);
  }
}
