import type { Interruptible } from "../cachemgr/file-system.js";
import { FsError } from "../protocol/errors.js";
import type { Id } from "../protocol/ids.js";
import { checkName, type Name } from "../protocol/names.js";
import { IN_HEADER_BYTES, OUT_HEADER_BYTES } from "./abi.js";
import type { Channel } from "./device.js";

const TWO_TO_32 = 2 ** 32;
/** A request that waits across more invalidations than this assumes that they named everything. */
const MAX_MISSED = 32;
const bareReply = Buffer.alloc(OUT_HEADER_BYTES);

export type Changed = ReadonlySet<Id> | "everything";

/**
 * One request from the kernel. Its arguments are read by their offset in the body, and only before the handler's first
 * `await`, since the buffer then goes on to the next request. Reading past the end gives `EINVAL`.
 */
export class Request implements Interruptible {
  readonly opcode: number;
  readonly unique: number;
  readonly nodeId: number;
  readonly uid: number;
  readonly gid: number;
  /** The calling thread, or 0 if it is outside our process namespace. */
  readonly thread: number;
  /** A second directory that the kernel keeps locked until the reply. */
  otherNodeId = 0;
  isRepeat = false;
  isAnswered = false;
  /** Whether the buffer is in use until the handler settles. */
  holdsBuffer = false;
  private readonly uniqueLow: number;
  private readonly uniqueHigh: number;
  private controller: AbortController | undefined;
  private missed: Changed[] | undefined;

  constructor(
    private readonly channel: Channel,
    private readonly buffer: Buffer,
    private readonly length: number,
  ) {
    this.opcode = buffer.readUInt32LE(4);
    this.uniqueLow = buffer.readUInt32LE(8);
    this.uniqueHigh = buffer.readUInt32LE(12);
    this.unique = this.uniqueLow + this.uniqueHigh * TWO_TO_32;
    this.nodeId = buffer.readUInt32LE(16) + buffer.readUInt32LE(20) * TWO_TO_32;
    this.uid = buffer.readUInt32LE(24);
    this.gid = buffer.readUInt32LE(28);
    this.thread = buffer.readUInt32LE(32);
  }

  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    return this.controller.signal;
  }

  interrupt(): void {
    this.controller ??= new AbortController();
    this.controller.abort(new FsError("EINTR"));
  }

  /** Notes an invalidation that arrived while this waited. */
  miss(changed: Changed): void {
    this.missed ??= [];
    if (this.missed.length < MAX_MISSED) this.missed.push(changed);
    else this.missed = ["everything"];
  }

  /** Whether what this has learned of `id` may be out of date already. */
  hasMissed(id: Id): boolean {
    return this.missed?.some((changed) => changed === "everything" || changed.has(id)) ?? false;
  }

  u32(offset: number): number {
    return this.buffer.readUInt32LE(this.locate(offset, 4));
  }

  /** Stops at `Number.MAX_SAFE_INTEGER`. */
  u64(offset: number): number {
    return Math.min(this.u32(offset) + this.u32(offset + 4) * TWO_TO_32, Number.MAX_SAFE_INTEGER);
  }

  bigU64(offset: number): bigint {
    return this.buffer.readBigUInt64LE(this.locate(offset, 8));
  }

  /** A string that ends with a NUL. */
  text(offset: number): Name {
    const start = this.locate(offset, 1);
    const end = this.buffer.indexOf(0, start);
    if (end < 0 || end >= this.length) throw new FsError("EINVAL", "a string in a request has no end");
    return this.buffer.toString("latin1", start, end);
  }

  fileName(offset: number): Name {
    const name = this.text(offset);
    checkName(name);
    return name;
  }

  /** Bytes that stay untouched until the handler settles. */
  hold(offset: number, count: number): Buffer {
    const start = this.locate(offset, count);
    this.holdsBuffer = true;
    return this.buffer.subarray(start, start + count);
  }

  /** Sends `reply`, whose first bytes are left free for the header. Only the first answer counts. */
  reply(reply: Buffer, bodyBytes: number): void {
    this.answer(reply, bodyBytes, 0);
  }

  succeed(): void {
    this.answer(bareReply, 0, 0);
  }

  fail(errno: number): void {
    this.answer(bareReply, 0, errno);
  }

  private answer(reply: Buffer, bodyBytes: number, errno: number): void {
    if (this.isAnswered) return;
    this.isAnswered = true;
    reply.writeUInt32LE(OUT_HEADER_BYTES + bodyBytes, 0);
    reply.writeInt32LE(-errno, 4);
    reply.writeUInt32LE(this.uniqueLow, 8);
    reply.writeUInt32LE(this.uniqueHigh, 12);
    this.channel.send(reply, OUT_HEADER_BYTES + bodyBytes);
  }

  private locate(offset: number, count: number): number {
    const start = IN_HEADER_BYTES + offset;
    if (start + count > this.length) throw new FsError("EINVAL", "a request is too short");
    return start;
  }
}
