import {
  type ChunkRef,
  countChunks,
  digestOf,
  encodeChunkList,
  HOLE_HASH,
  ListDigest,
  type PackedChunk,
  totalSize,
} from "../../chunks/index.js";
import { numberKey } from "../../platform/database.js";
import { FsError } from "../../protocol/errors.js";
import { deviceOf, FIRST_FROZEN_ID, type Id } from "../../protocol/ids.js";
import { MAX_FILE_BYTES, MAX_SPAN_BYTES } from "../../protocol/limits.js";
import type { Piece, StoreUpdate } from "../../protocol/updates.js";
import type { Access } from "../access.js";
import type { Transaction } from "../ledger/transaction.js";
import { LAST_LIST, LISTS, ONLY, UPLOADS, VERSIONS, type VersionRecord } from "../tables.js";
import { getNode } from "../updates/tree.js";
import { mayCopyRows, useRow } from "./common-rows.js";
import { chunksOf, MAX_SPAN_CHUNKS, ROW_CHUNKS, type Run, rangesOf, readRuns, rowKey, rowsOf } from "./lists.js";
import type { Delivery, Vault } from "./vault.js";
import { dropVersion, getVersion, isCommitted } from "./versions.js";

/** The chunks that one call may refer to in all, which bounds how long it keeps others waiting. */
const MAX_CALL_CHUNKS = 4 * MAX_SPAN_CHUNKS;

export function chunksWithData(pieces: readonly Piece[]): PackedChunk[] {
  return pieces.filter((piece) => "data" in piece);
}

/** Turns the pieces of one call into versions, within its transaction. */
export class Uploads {
  private chunksLeft = MAX_CALL_CHUNKS;

  constructor(
    private readonly transaction: Transaction,
    private readonly vault: Vault,
    private readonly delivery: Delivery,
    private readonly access: Access,
  ) {}

  /** Adds a part to an upload, apart from what it has already. */
  async put(file: Id, version: Id, offset: number, pieces: readonly Piece[]): Promise<void> {
    const known = await getVersion(this.transaction, version);
    if (known && isCommitted(known)) return;
    let runs = await this.resolve(pieces);
    if (runs.some((run) => "row" in run) && !(await mayCopyRows(this.transaction))) runs = runs.flatMap(chunksOf);
    const end = offset + totalSize(runs);
    if (end > MAX_FILE_BYTES) throw new FsError("EFBIG", `a file has at most ${MAX_FILE_BYTES} bytes`);
    const list = known?.list ?? (await this.newList());
    await this.addRows(list, offset, runs, known ? await rangesOf(this.transaction, list, offset, end) : []);
    const size = Math.max(known?.size ?? 0, end);
    const record: VersionRecord = { change: 0, files: [file], list, size, holders: 0 };
    this.transaction.put(VERSIONS, numberKey(version), record);
    if (!known) this.transaction.put(UPLOADS, numberKey(version), true);
  }

  /** Checks a store's contents and makes them a committed version, which no file holds yet. */
  async commit(store: StoreUpdate, change: number): Promise<void> {
    const known = await getVersion(this.transaction, store.id);
    if (known && isCommitted(known)) throw new FsError("EINVAL", `version ${store.id} exists already`);
    let digest: Buffer;
    let size = 0;
    let list: number;
    if (known && !store.inline) {
      const parts = new ListDigest();
      list = known.list;
      for await (const row of rowsOf(this.transaction, list)) {
        if (row.start !== size) throw new FsError("ENODATA", `the server lacks the contents from byte ${size}`);
        parts.addEncoded(row.chunks);
        size = row.end;
      }
      digest = parts.finish();
      this.transaction.delete(UPLOADS, numberKey(store.id));
    } else {
      const chunks = (await this.resolve(store.inline ?? [])).flatMap(chunksOf);
      if (known) await dropVersion(this.transaction, store.id);
      list = await this.newList();
      await this.addRows(list, 0, chunks, []);
      digest = digestOf(chunks);
      size = totalSize(chunks);
    }
    if (size !== store.size) throw new FsError("ENODATA", `the server has ${size} bytes of ${store.size}`);
    if (!digest.equals(store.digest)) throw new FsError("ENODATA", "the contents do not match their digest");
    this.transaction.put(VERSIONS, numberKey(store.id), {
      change,
      files: [store.node],
      list,
      size,
      holders: 0,
    });
  }

  private async resolve(pieces: readonly Piece[]): Promise<Run[]> {
    if (totalSize(pieces.filter((piece) => !("hole" in piece))) > MAX_SPAN_BYTES)
      throw new FsError("E2BIG", `pieces span at most ${MAX_SPAN_BYTES} bytes`);
    const runs: Run[] = [];
    for (const piece of pieces) {
      const found =
        "file" in piece
          ? await this.referredTo(piece)
          : ["hole" in piece ? { hash: HOLE_HASH, size: piece.size } : piece];
      for (const run of found) {
        this.chunksLeft -= "row" in run ? countChunks(run.row.chunks) : 1;
        runs.push(run);
      }
      if (this.chunksLeft < 0) throw new FsError("E2BIG", `one call refers to at most ${MAX_CALL_CHUNKS} chunks`);
    }
    return runs;
  }

  private async referredTo({ file, version, offset, size }: Extract<Piece, { file: Id }>): Promise<readonly Run[]> {
    const record = await getVersion(this.transaction, version);
    if (record && (deviceOf(version) === this.access.device || (await this.mayRead(file, version, record)))) {
      const runs = await readRuns(this.transaction, record.list, offset, offset + size);
      if (runs) return runs;
    }
    throw new FsError("ENODATA", `version ${version} of file ${file} has no run of ${size} bytes at ${offset}`);
  }

  private async mayRead(file: Id, version: Id, record: VersionRecord): Promise<boolean> {
    // A file that is copied out of a snapshot has the version of the one that it was.
    const holder = file >= FIRST_FROZEN_ID ? record.files.at(-1) : record.files.find((id) => id === file);
    if (!isCommitted(record) || holder === undefined) return false;
    return this.access.mayReadVersion(await getNode(this.transaction, holder), version, record);
  }

  private async addRows(
    list: number,
    offset: number,
    runs: readonly Run[],
    present: readonly (readonly [number, number])[],
  ): Promise<void> {
    let row: ChunkRef[] = [];
    const added: ChunkRef[] = [];
    let at = offset;
    let range = 0;
    const endRow = (): void => {
      if (row.length > 0) this.transaction.put(LISTS, rowKey(list, at), [at - totalSize(row), encodeChunkList(row)]);
      row = [];
    };
    const isPresent = (size: number): boolean => {
      while ((present[range]?.[1] ?? Number.POSITIVE_INFINITY) <= at) range++;
      return (present[range]?.[0] ?? Number.POSITIVE_INFINITY) < at + size;
    };
    for (const run of runs) {
      if ("row" in run && !isPresent(run.size)) {
        endRow();
        this.transaction.put(LISTS, rowKey(list, at + run.size), [at, await useRow(this.transaction, run.row)]);
        at += run.size;
        continue;
      }
      for (const chunk of chunksOf(run)) {
        const isLeftOut = isPresent(chunk.size);
        if (isLeftOut || row.length === ROW_CHUNKS) endRow();
        if (!isLeftOut) {
          added.push(chunk);
          row.push(chunk);
        }
        at += chunk.size;
      }
    }
    endRow();
    await this.vault.reference(this.transaction, added, this.delivery);
  }

  private async newList(): Promise<number> {
    const list = ((await this.transaction.get(LAST_LIST, ONLY)) ?? 0) + 1;
    this.transaction.put(LAST_LIST, ONLY, list);
    return list;
  }
}
