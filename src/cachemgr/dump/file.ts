/** A dump is a line with its format, and then frames: a length, a CRC-32, a flag, and a record in MessagePack. */
import { createHash } from "node:crypto";
import { deflateRawSync, inflateRawSync } from "node:zlib";
import { decode, encode } from "../../atp/index.js";
import { crc32 } from "../../platform/crc.js";
import type { Disk, DiskFile } from "../../platform/disk.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, FsError, messageOf } from "../../protocol/errors.js";
import { MAX_MESSAGE_BYTES } from "../../protocol/limits.js";
import { DUMP_FORMAT, type DumpRecord, recordSchema } from "./format.js";

const FIRST_LINE = Buffer.from(`mfs dump, format ${DUMP_FORMAT}\n`);
const HEADER_BYTES = 9;
/** Contents are packed already. All other records are deflated. */
const IS_CONTENTS = 1;

export class DumpWriter {
  readonly #disk: Disk;
  readonly #draft: string;
  readonly #file: DiskFile;
  readonly #hash = createHash("sha256");
  #position = 0;
  #isClosed = false;

  constructor(
    { disk, random }: Platform,
    private readonly path: string,
  ) {
    this.#disk = disk;
    this.#draft = `${path}.${random.bytes(4).toString("hex")}.part`;
    this.#checkFree();
    this.#file = this.#attempt(() => disk.open(this.#draft, "create"));
  }

  add(record: DumpRecord): void {
    if (this.#isClosed) throw new FsError("EINTR", "the backup has ended");
    if (this.#position === 0) this.#write(FIRST_LINE);
    const isContents = record.kind === "contents";
    const body = isContents ? encode(record) : deflateRawSync(encode(record), { level: 3 });
    const header = Buffer.alloc(HEADER_BYTES, isContents ? IS_CONTENTS : 0);
    header.writeUInt32LE(body.length, 0);
    header.writeUInt32LE(crc32(body), 4);
    this.#write(Buffer.concat([header, body]));
  }

  /** Makes the dump durable under its own name, and returns its size. */
  async finish(): Promise<number> {
    this.add({ kind: "end", digest: this.#hash.copy().digest() });
    await this.#file.sync();
    this.#checkFree();
    this.#disk.rename(this.#draft, this.path);
    await this.#disk.sync([this.path]);
    return this.#position;
  }

  /** Removes it, unless it was finished. */
  close(): void {
    this.#isClosed = true;
    this.#file.close();
    this.#disk.remove(this.#draft);
  }

  #checkFree(): void {
    if (this.#attempt(() => this.#disk.sizeOf(this.path)) !== undefined)
      throw new FsError("EEXIST", `${this.path} exists, and a backup replaces nothing; give another name`);
  }

  #write(data: Buffer): void {
    this.#attempt(() => this.#file.write(data, this.#position));
    this.#hash.update(data);
    this.#position += data.length;
  }

  #attempt<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      throw new FsError(
        "EIO",
        `cannot write ${this.path} (${codeOf(error) ?? messageOf(error)}); check its folder and its disk`,
      );
    }
  }
}

export class DumpReader {
  readonly size: number;
  readonly #file: DiskFile;

  constructor(
    disk: Disk,
    readonly path: string,
  ) {
    const start = Buffer.alloc(FIRST_LINE.length + 8);
    let file: DiskFile | undefined;
    try {
      file = disk.open(path, "read");
      file.read(start, 0);
      [this.#file, this.size] = [file, file.size()];
    } catch (error) {
      file?.close();
      throw new FsError("EIO", `cannot read ${path} (${codeOf(error) ?? messageOf(error)}); check the path`);
    }
    const format = /^mfs dump, format (\d+)\n/.exec(start.toString("latin1"))?.[1];
    if (format === String(DUMP_FORMAT)) return;
    file.close();
    throw new FsError(
      "EINVAL",
      Number(format) > DUMP_FORMAT
        ? `${path} has dump format ${format}, and this MFS reads up to ${DUMP_FORMAT}; upgrade MFS`
        : `${path} is not an MFS dump; give a file as "mfs backup" wrote it, not compressed or copied as text`,
    );
  }

  /** Each record with its position, up to the end record. `whole` includes contents, and checks the digest. */
  *records(whole: boolean): Generator<[position: number, record: DumpRecord]> {
    const hash = createHash("sha256").update(FIRST_LINE);
    for (let position = FIRST_LINE.length; ; ) {
      const header = this.#header(position);
      const next = position + HEADER_BYTES + header.readUInt32LE(0);
      if (whole || header[8] !== IS_CONTENTS) {
        const body = this.#body(position, header);
        const record = this.#parse(position, header, body);
        if (record.kind === "end") {
          if (next !== this.size) throw this.damaged(next, "something follows its end");
          if (whole && !hash.digest().equals(record.digest))
            throw this.damaged(position, "parts are missing or out of order");
          return;
        }
        if (whole) hash.update(header).update(body);
        yield [position, record];
      }
      position = next;
    }
  }

  at(position: number): DumpRecord {
    const header = this.#header(position);
    return this.#parse(position, header, this.#body(position, header));
  }

  damaged(position: number, why: string): FsError {
    return new FsError("EIO", `${this.path} is damaged at byte ${position} (${why}); use another copy of it`);
  }

  close(): void {
    this.#file.close();
  }

  #header(position: number): Buffer {
    const header = this.#read(position, HEADER_BYTES);
    if (header.readUInt32LE(0) > MAX_MESSAGE_BYTES || (header[8] ?? 0) > IS_CONTENTS)
      throw this.damaged(position, "no record starts there");
    return header;
  }

  #body(position: number, header: Buffer): Buffer {
    const body = this.#read(position + HEADER_BYTES, header.readUInt32LE(0));
    if (crc32(body) !== header.readUInt32LE(4)) throw this.damaged(position, "a checksum does not match");
    return body;
  }

  #parse(position: number, header: Buffer, body: Buffer): DumpRecord {
    try {
      const isContents = header[8] === IS_CONTENTS;
      const record = recordSchema.parse(
        decode(isContents ? body : inflateRawSync(body, { maxOutputLength: MAX_MESSAGE_BYTES })),
      );
      if (isContents === (record.kind === "contents")) return record;
    } catch {
      // Whatever the cause, it is told below.
    }
    throw this.damaged(position, "a record is malformed");
  }

  #read(position: number, length: number): Buffer {
    const data = Buffer.allocUnsafe(length);
    if (this.#file.read(data, position) < length)
      throw new FsError("EIO", `${this.path} is cut off after ${this.size} bytes; use a whole copy of it`);
    return data;
  }
}
