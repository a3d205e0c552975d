import { Worker } from "node:worker_threads";
import type { Logger } from "../platform/platform.js";
import { messageOf } from "../protocol/errors.js";
import type { Name } from "../protocol/names.js";
import { ENTRY_EXPIRE_ONLY, NotifyCode, OUT_HEADER_BYTES } from "./abi.js";

export interface StaleName {
  readonly name: Name;
  /** Keeps the kernel's entry, and what hangs from it, but has it looked up again before its next use. */
  readonly expireOnly: boolean;
}

/** Tells the kernel to drop what it has cached. Each call resolves when it has, and never rejects. */
export interface Notifier {
  /** Never blocks in the kernel. */
  dropAttributes(nodeIds: readonly number[]): Promise<void>;
  /** Attributes too. Waits for the node's reads and writes that are under way. */
  dropPages(nodeId: number): Promise<void>;
  /** As `dropPages`, for the bytes from `start` up to `end`. It holds up no other drop. */
  dropRange(nodeId: number, start: number, end: number): Promise<void>;
  /** Makes the file at least `size` long, by storing its last byte. Then drops its pages and attributes. */
  extend(nodeId: number, size: number, lastByte: number): Promise<void>;
  /** Waits for any request that holds the directory's lock. */
  dropNames(directoryNodeId: number, names: readonly StaleName[]): Promise<void>;
  /** Resolves when nothing more will be written. */
  close(): Promise<void>;
}

type Kind = "attributes" | "pages" | "names" | "ranges";

interface Job {
  readonly kind: Kind;
  readonly messages: Uint8Array;
  readonly done: () => void;
}

interface Writer {
  readonly worker: Worker;
  job: Job | undefined;
}

/** How many threads each kind may occupy, so that those that block always leave a thread for the others. */
const MAX_THREADS: Record<Kind, number> = { attributes: 1, pages: 2, names: 3, ranges: 1 };
const KINDS: readonly Kind[] = ["attributes", "pages", "names", "ranges"];
/** When no job has ended for this long, the threads are taken to be blocked, and another is started. */
const BLOCKED_MS = 50;
const INODE_MESSAGE_BYTES = OUT_HEADER_BYTES + 24;
/** As the offset of the pages to drop. */
const NO_PAGES = -1;
const STORE_MESSAGE_BYTES = OUT_HEADER_BYTES + 24;
const ENTRY_MESSAGE_BYTES = OUT_HEADER_BYTES + 16;

/** `ENOENT` says that the kernel had nothing to drop, and `ENODEV` that it is gone. */
const WRITER_SOURCE = `
const { writeSync } = require("node:fs");
const { parentPort, workerData: fd } = require("node:worker_threads");
parentPort.on("message", (messages) => {
  const view = new DataView(messages.buffer, messages.byteOffset, messages.length);
  let problem;
  for (let start = 0; start < messages.length; start += view.getUint32(start, true)) {
    try {
      writeSync(fd, messages, start, view.getUint32(start, true));
    } catch (error) {
      if (error.code !== "ENOENT" && error.code !== "ENODEV") problem = error.message;
    }
  }
  parentPort.postMessage(problem);
});
Error.stackTraceLimit = 0;
`;

/** A `length` of 0 reaches to the end of the file. */
function inodeMessages(nodeIds: readonly number[], offset: number, length = 0): Buffer {
  const messages = Buffer.alloc(nodeIds.length * INODE_MESSAGE_BYTES);
  nodeIds.forEach((nodeId, index) => {
    const start = index * INODE_MESSAGE_BYTES;
    messages.writeUInt32LE(INODE_MESSAGE_BYTES, start);
    messages.writeUInt32LE(NotifyCode.invalidateInode, start + 4);
    messages.writeBigUInt64LE(BigInt(nodeId), start + 16);
    messages.writeBigInt64LE(BigInt(offset), start + 24);
    messages.writeBigInt64LE(BigInt(length), start + 32);
  });
  return messages;
}

function storeMessage(nodeId: number, position: number, byte: number): Buffer {
  const message = Buffer.alloc(STORE_MESSAGE_BYTES + 1);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt32LE(NotifyCode.store, 4);
  message.writeBigUInt64LE(BigInt(nodeId), 16);
  message.writeBigUInt64LE(BigInt(position), 24);
  message.writeUInt32LE(1, 32);
  message.writeUInt8(byte, STORE_MESSAGE_BYTES);
  return message;
}

function entryMessages(directoryNodeId: number, names: readonly StaleName[]): Buffer {
  const messages = Buffer.alloc(names.reduce((sum, { name }) => sum + ENTRY_MESSAGE_BYTES + name.length + 1, 0));
  const directory = BigInt(directoryNodeId);
  let start = 0;
  for (const { name, expireOnly } of names) {
    const length = ENTRY_MESSAGE_BYTES + name.length + 1;
    messages.writeUInt32LE(length, start);
    messages.writeUInt32LE(NotifyCode.invalidateEntry, start + 4);
    messages.writeBigUInt64LE(directory, start + 16);
    messages.writeUInt32LE(name.length, start + 24);
    messages.writeUInt32LE(expireOnly ? ENTRY_EXPIRE_ONLY : 0, start + 28);
    messages.write(name, start + ENTRY_MESSAGE_BYTES, "latin1");
    start += length;
  }
  return messages;
}

/**
 * Writes notifications on a thread that does nothing else, each kind in order. A write can block on a kernel lock whose
 * holder waits for the network; only then do further threads start, so that the rest can pass it.
 */
export class ThreadNotifier implements Notifier {
  private readonly queues: Record<Kind, Set<Job>> = {
    attributes: new Set(),
    pages: new Set(),
    names: new Set(),
    ranges: new Set(),
  };
  private readonly writers = new Set<Writer>();
  private blockedTimer: NodeJS.Timeout | undefined;
  private onIdle: (() => void) | undefined;
  private isClosed = false;

  constructor(
    private readonly fd: number,
    private readonly logger: Logger,
  ) {
    this.addWriter();
  }

  dropAttributes(nodeIds: readonly number[]): Promise<void> {
    return this.enqueue("attributes", inodeMessages(nodeIds, NO_PAGES));
  }

  dropPages(nodeId: number): Promise<void> {
    return this.enqueue("pages", inodeMessages([nodeId], 0));
  }

  dropRange(nodeId: number, start: number, end: number): Promise<void> {
    return this.enqueue("ranges", inodeMessages([nodeId], start, end - start));
  }

  extend(nodeId: number, size: number, lastByte: number): Promise<void> {
    return this.enqueue("pages", Buffer.concat([storeMessage(nodeId, size - 1, lastByte), inodeMessages([nodeId], 0)]));
  }

  dropNames(directoryNodeId: number, names: readonly StaleName[]): Promise<void> {
    return this.enqueue("names", entryMessages(directoryNodeId, names));
  }

  async close(): Promise<void> {
    this.isClosed = true;
    for (const kind of KINDS) {
      for (const job of this.queues[kind]) job.done();
      this.queues[kind].clear();
    }
    await new Promise<void>((resolve) => {
      this.onIdle = resolve;
      this.dispatch();
    });
    await Promise.all([...this.writers].map(({ worker }) => worker.terminate()));
  }

  private enqueue(kind: Kind, messages: Buffer): Promise<void> {
    if (this.isClosed || messages.length === 0) return Promise.resolve();
    return new Promise((done) => {
      this.queues[kind].add({ kind, messages, done });
      this.dispatch();
    });
  }

  private nextJob(): Job | undefined {
    for (const kind of KINDS) {
      const job = this.queues[kind].values().next().value;
      if (job === undefined) continue;
      if ([...this.writers].filter((writer) => writer.job?.kind === kind).length < MAX_THREADS[kind]) return job;
    }
    return undefined;
  }

  private dispatch(): void {
    for (const writer of this.writers) {
      if (writer.job !== undefined) continue;
      writer.job = this.nextJob();
      if (writer.job === undefined) break;
      this.queues[writer.job.kind].delete(writer.job);
      writer.worker.postMessage(writer.job.messages);
    }
    if (this.nextJob() !== undefined) this.blockedTimer ??= setTimeout(() => this.passBlockedWriters(), BLOCKED_MS);
    if (this.isClosed && [...this.writers].every((writer) => writer.job === undefined)) this.onIdle?.();
  }

  private passBlockedWriters(): void {
    this.blockedTimer = undefined;
    if (this.nextJob() !== undefined) this.addWriter();
    this.dispatch();
  }

  private addWriter(): void {
    const worker = new Worker(WRITER_SOURCE, { eval: true, workerData: this.fd, execArgv: [] });
    const writer: Writer = { worker, job: undefined };
    this.writers.add(writer);
    worker.on("message", (problem: string | undefined) => this.finish(writer, problem));
    worker.on("error", (error) => {
      this.writers.delete(writer);
      this.finish(writer, messageOf(error));
    });
  }

  private finish(writer: Writer, problem: string | undefined): void {
    if (problem !== undefined) this.logger.error({ cause: problem }, "cannot invalidate the kernel's cache");
    writer.job?.done();
    writer.job = undefined;
    clearTimeout(this.blockedTimer);
    this.blockedTimer = undefined;
    this.dispatch();
  }
}
