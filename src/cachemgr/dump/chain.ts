import { type ChunkRef, decodeChunkList, isHole, unpackChunks } from "../../chunks/index.js";
import { sleep } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { isDirectory, isRegular, isSymlink, xattrBytes } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_DEPTH, MAX_TRANSFER_BYTES, MAX_XATTR_BYTES } from "../../protocol/limits.js";
import { type Name, nameToText } from "../../protocol/names.js";
import { type Piece, pieceSchema } from "../../protocol/updates.js";
import { DumpReader } from "./file.js";
import type { DumpedNode, RecordOf } from "./format.js";
import { checkNotStopped, type Job } from "./job.js";

const MAX_DUMPS = 1000;
/** The mount goes on serving programs between turns of this size. */
const TURN_BYTES = 1024 * 1024;

/** Where a run of a version's contents lies. */
type Part = readonly [dump: number, position: number, offset: number, size: number];

/** What an incremental dump needs of the one before it. */
export async function readBase(
  platform: Platform,
  path: string,
  source: string,
): Promise<{ head: RecordOf<"head">; versions: Set<Id> }> {
  const reader = new DumpReader(platform.disk, path);
  try {
    const head = headOf(reader);
    if (head.source !== source)
      throw new FsError("EINVAL", `${path} is a dump of another volume or server; make a full dump`);
    const versions = new Set<Id>();
    for (const [, record] of reader.records(false)) {
      if (record.kind !== "names") continue;
      for (const [, { version }] of record.entries) versions.add(version);
      await sleep(platform.clock, 0);
    }
    return { head, versions };
  } finally {
    reader.close();
  }
}

/** A full dump and the incremental ones after it, verified. The last has all names, and any may have a file's contents. */
export class DumpChain {
  readonly totals = { directories: 1, files: 0, bytes: 0 };
  readonly #readers: DumpReader[] = [];
  readonly #parts = new Map<Id, Part[]>();

  private constructor(private readonly platform: Platform) {}

  static async verify(platform: Platform, paths: readonly string[], job: Job): Promise<DumpChain> {
    if (paths.length === 0 || paths.length > MAX_DUMPS)
      throw new FsError("EINVAL", `give from 1 to ${MAX_DUMPS} dumps`);
    const chain = new DumpChain(platform);
    try {
      for (const path of paths) chain.#append(new DumpReader(platform.disk, path));
      await chain.#verifyContents(job);
      await chain.#verifyTree(job);
      return chain;
    } catch (error) {
      chain.close();
      throw error;
    }
  }

  get head(): RecordOf<"head"> {
    return headOf(this.#last);
  }

  *tree(): Generator<RecordOf<"root" | "names">> {
    for (const [, record] of this.#last.records(false))
      if (record.kind === "root" || record.kind === "names") yield record;
  }

  /** In order. */
  *contentsOf({ version, size }: DumpedNode): Generator<{ offset: number; chunks: ChunkRef[]; pieces: Piece[] }> {
    for (const [dump, position, offset] of size === 0 ? [] : (this.#parts.get(version) ?? [])) {
      const record = this.#readers[dump]?.at(position) as RecordOf<"contents">;
      const chunks = decodeChunkList(record.list);
      yield { offset, chunks, pieces: piecesOf(chunks, record.data) };
    }
  }

  close(): void {
    for (const reader of this.#readers.splice(0)) reader.close();
  }

  get #last(): DumpReader {
    return this.#readers.at(-1) as DumpReader;
  }

  #append(reader: DumpReader): void {
    const before = this.#readers.at(-1);
    this.#readers.push(reader);
    if (headOf(reader).base === (before && headOf(before).id)) return;
    const fault = before ? `does not follow ${before.path}` : "is incremental";
    throw new FsError("EINVAL", `${reader.path} ${fault}; give the full dump first, and then each later one in turn`);
  }

  async #verifyContents(job: Job): Promise<void> {
    const total = this.#readers.reduce((sum, { size }) => sum + size, 0);
    let [before, turnEnd] = [0, 0];
    for (const [dump, reader] of this.#readers.entries()) {
      for (const [position, record] of reader.records(true)) {
        if (record.kind === "contents") {
          const size = await this.#sizeOf(record).catch(() =>
            Promise.reject(reader.damaged(position, "contents do not match their hashes")),
          );
          const [parts, part]: [Part[] | undefined, Part] = [
            this.#parts.get(record.version),
            [dump, position, record.offset, size],
          ];
          if (parts?.[0]?.[0] === dump) parts.push(part);
          else this.#parts.set(record.version, [part]);
        }
        if (before + position < turnEnd) continue;
        turnEnd = before + position + TURN_BYTES;
        job.report?.({ text: `verifying ${reader.path}`, done: before + position, total });
        await sleep(this.platform.clock, 0);
        checkNotStopped(job);
      }
      before += reader.size;
    }
    for (const parts of this.#parts.values()) parts.sort((a, b) => a[2] - b[2]);
  }

  async #sizeOf({ list, data }: RecordOf<"contents">): Promise<number> {
    const chunks = decodeChunkList(list);
    const packed = piecesOf(chunks, data)
      .map((piece) => pieceSchema.parse(piece))
      .filter((piece) => "data" in piece);
    if (packed.reduce((sum, { size }) => sum + size, 0) > MAX_TRANSFER_BYTES) throw new FsError("E2BIG");
    await unpackChunks(this.platform.workers, packed);
    return chunks.reduce((sum, { size }) => sum + size, 0);
  }

  async #verifyTree(job: Job): Promise<void> {
    /** For each directory, its depth and the last name in it. */
    const directories = new Map<Id, [number, Name]>();
    const linked = new Set<Id>();
    const refuse = (why: string): FsError =>
      new FsError("EIO", `${this.#last.path} does not hold a whole volume (${why}); use another dump`);
    for (const record of this.tree()) {
      if (record.kind === "root") {
        if (directories.size > 0 || !isDirectory(record.node.mode)) throw refuse("its root is wrong");
        directories.set(record.node.id, [0, ""]);
        continue;
      }
      const place = directories.get(record.directory);
      if (!place) throw refuse("a directory is missing");
      for (const [name, node] of record.entries) {
        const isSound =
          name > place[1] && !directories.has(node.id) && isSymlink(node.mode) === (node.target !== undefined);
        if (!isSound || xattrBytes(node.xattrs ?? []) > MAX_XATTR_BYTES)
          throw refuse(`the entry ${nameToText(name)} is wrong`);
        place[1] = name;
        if (isDirectory(node.mode)) {
          if (place[0] >= MAX_DEPTH) throw refuse(`directories nest over ${MAX_DEPTH} deep`);
          directories.set(node.id, [place[0] + 1, ""]);
          this.totals.directories++;
        }
        if (!isRegular(node.mode) || linked.has(node.id)) continue;
        if (!this.#isWhole(node)) throw refuse(`the contents of ${nameToText(name)} are missing`);
        if (node.governor !== undefined) linked.add(node.id);
        this.totals.files++;
        this.totals.bytes += node.size;
      }
      await sleep(this.platform.clock, 0);
      checkNotStopped(job);
    }
    if (directories.size === 0) throw refuse("it has no root");
  }

  #isWhole({ version, size }: DumpedNode): boolean {
    let end = 0;
    for (const [, , offset, length] of size === 0 ? [] : (this.#parts.get(version) ?? []))
      end = offset === end ? end + length : Number.NaN;
    return end === size;
  }
}

function headOf(reader: DumpReader): RecordOf<"head"> {
  const [[position, record] = [0, undefined]] = reader.records(false);
  if (record?.kind !== "head") throw reader.damaged(position, "it has no heading");
  return record;
}

function piecesOf(chunks: readonly ChunkRef[], data: readonly Buffer[]): Piece[] {
  return chunks.map((chunk, index) =>
    isHole(chunk) ? { hole: true, size: chunk.size } : { ...chunk, data: data[index] as Buffer },
  );
}
