/** Drives a FUSE session as the kernel would, over a scripted file system, and records what it is told. */

import { vi } from "vitest";
import type { FileHandle, FileSystem, Observer, Stat } from "../../src/cachemgr/file-system.js";
import { PackedEntries } from "../../src/cachemgr/names/packed-entries.js";
import { IN_HEADER_BYTES, INIT_HAS_EXPIRE_ONLY, Opcode, OUT_HEADER_BYTES } from "../../src/fuse/abi.js";
import type { Notifier } from "../../src/fuse/notifier.js";
import { Session } from "../../src/fuse/session.js";
import { FsError } from "../../src/protocol/errors.js";

export const FILE = 10;
export const FOLDER = 20;
/** Above the largest process identifier that Linux gives out. */
const THREAD = 5_000_000;

/** A number is 32 bits, a bigint 64, and a string gets its NUL. */
export type Field = number | bigint | string | Buffer;

export interface Answer {
  errno: number;
  body: Buffer;
}

function encode(field: Field): Buffer {
  if (Buffer.isBuffer(field)) return field;
  if (typeof field === "string") return Buffer.from(`${field}\0`, "latin1");
  return Buffer.from((typeof field === "bigint" ? BigUint64Array.of(field) : Uint32Array.of(field)).buffer);
}

export function statOf(id: number, changes: Partial<Stat> = {}): Stat {
  const mode = id === 1 || id === FOLDER ? 0o40755 : 0o100644;
  const times = { atimeNs: 0n, mtimeNs: 0n, ctimeNs: 0n };
  return { id, generation: 0, mode, uid: 0, gid: 0, links: 1, size: 0, rdev: 0, ...times, validMs: 60_000, ...changes };
}

export function gate<T = void>() {
  let open = (_value: T): void => {};
  const opened = new Promise<T>((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

export function settled(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

export class FakeKernel {
  /** The current generation of `FILE`. Each generation is 100 bytes longer than the last. */
  generation = 1;
  readonly names = new Map([
    ["file", FILE],
    ["folder", FOLDER],
  ]);
  readonly handles: ReturnType<FakeKernel["newHandle"]>[] = [];
  readonly notices: string[] = [];
  readonly logger = { debug: vi.fn(), info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  readonly unexpectedReplies: bigint[] = [];
  readonly session: Session;
  observer!: Observer;
  lastUnique = 0n;
  private readonly waiting = new Map<bigint, (answer: Answer) => void>();

  readonly fs = {
    observe: (observer) => {
      this.observer = observer;
    },
    lookup: vi.fn<FileSystem["lookup"]>(async (_directory, name) => {
      const id = this.names.get(name);
      return id === undefined ? { id: 0, validMs: 60_000 } : this.stat(id);
    }),
    getattr: vi.fn<FileSystem["getattr"]>(async (id) => this.stat(id)),
    setattr: vi.fn<FileSystem["setattr"]>(async (id) => this.stat(id)),
    open: vi.fn<FileSystem["open"]>(async () => this.newHandle()),
    create: async () => this.newHandle(),
    list: async () => {
      const packed = new PackedEntries();
      for (const [name, id] of this.names) packed.add(name, id, 0);
      return { packed, entries: [...packed], validMs: 1000 };
    },
    noteListing: () => {},
    readlink: async () => "target",
    parentOf: () => 1,
    make: async () => this.stat(30),
    link: async (id) => this.stat(id),
    unlink: async () => {},
    rmdir: () => Promise.reject(new FsError("ENOTEMPTY")),
    rename: async () => {},
    getXattr: async () => Buffer.from("value"),
    listXattrs: async () => ["user.a"],
    setXattr: async () => {},
    removeXattr: async () => {},
    fsync: async () => {},
    capacity: () => ({ totalBytes: 2 ** 40, freeBytes: 2 ** 39 }),
  } satisfies FileSystem;

  readonly notifier = {
    dropAttributes: async (nodeIds) => void this.notices.push(...nodeIds.map((nodeId) => `attributes ${nodeId}`)),
    dropPages: vi.fn<Notifier["dropPages"]>(async (nodeId) => void this.notices.push(`pages ${nodeId}`)),
    dropRange: vi.fn<Notifier["dropRange"]>(async () => {}),
    extend: async (nodeId, size) => void this.notices.push(`extend ${nodeId} to ${size}`),
    dropNames: async (directory, names) => {
      for (const { name, expireOnly } of names) {
        this.notices.push(`${expireOnly ? "expire" : "detach"} ${directory}/${name}`);
      }
    },
    close: async () => {},
  } satisfies Notifier;

  constructor({ expireOnly = true } = {}) {
    // A recycled buffer is spoiled, so that a handler which reads its arguments too late is caught.
    const channel = { send: this.onReply.bind(this), recycle: (buffer: Buffer) => void buffer.fill(0xff) };
    this.session = new Session({ fs: this.fs, channel, notifier: this.notifier, logger: this.logger, onInit() {} });
    void this.ask(Opcode.init, 0, [7, 38, 131072, 0x7fffffff, expireOnly ? INIT_HAS_EXPIRE_ONLY : 0]);
  }

  /** Sends a message without expecting a reply. */
  tell(opcode: number, nodeId: number, fields: Field[], thread = THREAD): void {
    this.lastUnique += 2n;
    const body = Buffer.concat(fields.map(encode));
    const header = [IN_HEADER_BYTES + body.length, opcode, this.lastUnique, BigInt(nodeId), 0, 0, thread, 0];
    const message = Buffer.concat([...header.map(encode), body, Buffer.alloc(16)]);
    this.session.receive(message, IN_HEADER_BYTES + body.length);
  }

  ask(opcode: number, nodeId: number, fields: Field[] = [], thread = THREAD): Promise<Answer> {
    const { open, opened } = gate<Answer>();
    this.waiting.set(this.lastUnique + 2n, open);
    this.tell(opcode, nodeId, fields, thread);
    return opened;
  }

  async lookup(name: string, directory = 1) {
    const { body } = await this.ask(Opcode.lookup, directory, [name]);
    return { nodeId: body.readUInt32LE(0), validSeconds: body.readUInt32LE(16) };
  }

  async open(nodeId: number, flags = 0, thread = THREAD) {
    const { errno, body } = await this.ask(Opcode.open, nodeId, [flags, 0], thread);
    return errno ? { errno, fh: 0n, flags: 0 } : { errno, fh: body.readBigUInt64LE(0), flags: body.readUInt32LE(8) };
  }

  async size(nodeId: number): Promise<number> {
    return (await this.ask(Opcode.getattr, nodeId, [0, 0, 0n])).body.readUInt32LE(24);
  }

  lock(nodeId: number, fh: bigint): Promise<Answer> {
    return this.ask(Opcode.setlkw, nodeId, [fh, 1n, 0n, 2n ** 63n - 1n, 1, 1, 0, 0]);
  }

  write(nodeId: number, fh: bigint, offset: number, openFlags = 0): Promise<Answer> {
    return this.ask(Opcode.write, nodeId, [fh, BigInt(offset), 4, 0, 0n, openFlags, 0, Buffer.from("data")]);
  }

  private stat(id: number, generation = this.generation): Stat {
    return statOf(id, id === FILE ? { generation, size: generation * 100 } : {});
  }

  private newHandle() {
    const handle = {
      id: FILE,
      generation: this.generation,
      stat: (): Stat => this.stat(FILE, handle.generation),
      read: async (into: Buffer): Promise<number> => into.fill(handle.generation).length,
      write: vi.fn<FileHandle["write"]>(async (_, position) => (position === "end" ? handle.stat().size : position)),
      setattr: vi.fn<FileHandle["setattr"]>(async (): Promise<Stat> => handle.stat()),
      flush: async () => {},
      fsync: vi.fn<FileHandle["fsync"]>(async () => {}),
      lock: vi.fn<FileHandle["lock"]>(async (): Promise<void> => {
        const old = handle.generation;
        for (const other of this.handles) if (other.generation === old) other.generation = this.generation;
      }),
      testLock: async () => undefined,
      release: vi.fn(),
    };
    this.handles.push(handle);
    return handle;
  }

  private onReply(reply: Buffer, length: number): void {
    const unique = reply.readBigUInt64LE(8);
    const resolve = this.waiting.get(unique);
    if (resolve === undefined || reply.readUInt32LE(0) !== length) this.unexpectedReplies.push(unique);
    this.waiting.delete(unique);
    resolve?.({ errno: Math.abs(reply.readInt32LE(4)), body: Buffer.from(reply.subarray(OUT_HEADER_BYTES, length)) });
  }
}
