import type { Stat } from "../cachemgr/file-system.js";
import type { Name } from "../protocol/names.js";
import { OUT_HEADER_BYTES } from "./abi.js";
import type { Request } from "./request.js";

export const MAX_REPLY_BYTES = 128 * 1024;
export const ENTRY_BYTES = 128;
export const BLOCK_BYTES = 4096;
export const NS_PER_SECOND = 1_000_000_000n;
const TWO_TO_32 = 2 ** 32;
const MAX_VALID_MS = 24 * 3600 * 1000;

const buffer = Buffer.alloc(OUT_HEADER_BYTES + MAX_REPLY_BYTES);
const view = new DataView(buffer.buffer, buffer.byteOffset, buffer.length);

/** What the kernel is told about a name. */
export interface Entry {
  readonly nodeId: number;
  readonly stat: Stat;
  readonly validMs: number;
}

export function direntBytes(name: Name): number {
  return (24 + name.length + 7) & ~7;
}

function secondsOf(timeNs: bigint): bigint {
  return (timeNs < 0n ? timeNs - NS_PER_SECOND + 1n : timeNs) / NS_PER_SECOND;
}

function boundedMs(validMs: number): number {
  return validMs > 0 ? Math.floor(Math.min(validMs, MAX_VALID_MS)) : 0;
}

/** Builds a reply, field by field. All replies share one buffer, so each is sent before the next `await`. */
export class Reply {
  private end = OUT_HEADER_BYTES;

  u16(value: number): this {
    view.setUint16(this.end, value, true);
    this.end += 2;
    return this;
  }

  u32(value: number): this {
    view.setUint32(this.end, value, true);
    this.end += 4;
    return this;
  }

  u64(value: number): this {
    return this.u32(value >>> 0).u32(Math.floor(value / TWO_TO_32));
  }

  i64(value: bigint): this {
    view.setBigInt64(this.end, value, true);
    this.end += 8;
    return this;
  }

  zeros(count: number): this {
    buffer.fill(0, this.end, this.end + count);
    this.end += count;
    return this;
  }

  text(text: Name): this {
    this.end += buffer.write(text, this.end, "latin1");
    return this;
  }

  bytes(data: Buffer): this {
    this.end += data.copy(buffer, this.end);
    return this;
  }

  /** `fuse_attr_out`. */
  attributes(stat: Stat, validMs: number): this {
    const ms = boundedMs(validMs);
    this.u64(Math.floor(ms / 1000)).u32((ms % 1000) * 1e6);
    return this.u32(0).stat(stat);
  }

  /** `fuse_entry_out`. */
  entry(entry: Entry): this {
    return this.entryHead(entry.nodeId, entry.validMs).stat(entry.stat);
  }

  /** A `fuse_entry_out` with no node: a missing name, or in a listing, one with no attributes. */
  noEntry(validMs: number): this {
    return this.entryHead(0, validMs).zeros(88);
  }

  /** `fuse_open_out`. */
  opened(handle: number, flags: number): this {
    return this.u64(handle).u32(flags).u32(0);
  }

  /** `fuse_dirent`. A `mode` of 0 leaves the type unknown. */
  dirent(inode: number, nextOffset: number, mode: number, name: Name): this {
    this.u64(inode).u64(nextOffset).u32(name.length);
    this.u32((mode >> 12) & 15).text(name);
    return this.zeros(direntBytes(name) - 24 - name.length);
  }

  send(request: Request): void {
    request.reply(buffer, this.end - OUT_HEADER_BYTES);
  }

  /** Node identifiers are never reused, so the kernel's own generation number stays 0. */
  private entryHead(nodeId: number, validMs: number): this {
    const ms = boundedMs(validMs);
    const seconds = Math.floor(ms / 1000);
    const nanoseconds = (ms % 1000) * 1e6;
    return this.u64(nodeId).u64(0).u64(seconds).u64(seconds).u32(nanoseconds).u32(nanoseconds);
  }

  private stat(stat: Stat): this {
    const atime = secondsOf(stat.atimeNs);
    const mtime = secondsOf(stat.mtimeNs);
    const ctime = secondsOf(stat.ctimeNs);
    const sectors = Math.ceil(stat.size / BLOCK_BYTES) * (BLOCK_BYTES / 512);
    this.u64(stat.id).u64(stat.size).u64(sectors).i64(atime).i64(mtime).i64(ctime);
    this.u32(Number(stat.atimeNs - atime * NS_PER_SECOND));
    this.u32(Number(stat.mtimeNs - mtime * NS_PER_SECOND));
    this.u32(Number(stat.ctimeNs - ctime * NS_PER_SECOND));
    return this.u32(stat.mode).u32(stat.links).u32(stat.uid).u32(stat.gid).u32(stat.rdev).u32(BLOCK_BYTES).u32(0);
  }
}
