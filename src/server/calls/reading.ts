/** `fetch`, `read`, `compare` and `lock`. */
import type { Handlers, ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { abridge, encodeChunkList, hashChunk } from "../../chunks/index.js";
import { changeLocks } from "../../consistency/server/index.js";
import { Right } from "../../protocol/access.js";
import { isRegular } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Contents, ServerService } from "../../protocol/services.js";
import type { Access } from "../access.js";
import type { ChunkReader, Located } from "../contents/chunk-reader.js";
import { readSpan, type Span } from "../contents/lists.js";
import { getVersion, isCommitted } from "../contents/versions.js";
import type { View } from "../ledger/view.js";
import { getNode } from "../updates/tree.js";
import { type Caller, existingNode, type Reader, show } from "./caller.js";

/** What one turn of the ledger found. The data is read and verified after it. */
export interface Plan extends Span {
  readonly located: readonly Located[];
}

export async function fetch(
  caller: Reader,
  { node: id, have, length }: RequestOf<ServerService["fetch"]>,
  signal: AbortSignal,
): Promise<ReplyOf<ServerService["fetch"]>> {
  const { plan, ...reply } = await show(caller, { first: [id], contents: true, signal }, async (view, access) => {
    const node = await existingNode(view, id);
    await access.demandRead(node);
    const { mode, version } = node.attributes;
    if (!isRegular(mode)) throw new FsError(node.directory ? "EISDIR" : "EINVAL", "only a regular file has contents");
    const isWanted = version !== have && version !== NONE;
    const found = isWanted ? await planRead(view, access, caller.vault, id, version, 0, length, true) : undefined;
    return {
      nodes: [id],
      standIn: node.standIn && id,
      answer: (visit) => ({ plan: found, grant: visit.grant(node), serial: visit.serial() }),
    };
  });
  return plan ? { ...reply, contents: await carryOut(caller, plan) } : reply;
}

export async function read(
  reader: Reader,
  { node, version, offset, length, data }: RequestOf<ServerService["read"]>,
): Promise<Contents> {
  if (data && length > MAX_TRANSFER_BYTES) {
    throw new FsError("E2BIG", `one read carries at most ${MAX_TRANSFER_BYTES} bytes`);
  }
  const { ledger, vault, accessTo } = reader;
  return carryOut(
    reader,
    await ledger.read((view) => planRead(view, accessTo(view), vault, node, version, offset, length, data)),
  );
}

export function inTurns(handle: Handlers<ServerService>["read"]): Handlers<ServerService>["read"] {
  return (request, context) => {
    if (request.inTurns) context.series = request.version;
    return handle(request, context);
  };
}

export async function compare(
  reader: Reader,
  { known, maxListBytes = Number.POSITIVE_INFINITY, ...range }: RequestOf<ServerService["compare"]>,
): Promise<ReplyOf<ServerService["compare"]>> {
  const { offset, list } = await read(reader, { ...range, data: false });
  const passages = abridge(list, known);
  const listBytes = passages.reduce((sum, passage) => sum + (Array.isArray(passage) ? 0 : passage.length), 0);
  return listBytes > maxListBytes ? {} : { abridged: { offset, passages, hash: hashChunk(list) } };
}

export async function lock(
  caller: Caller,
  request: RequestOf<ServerService["lock"]>,
  signal: AbortSignal,
): Promise<ReplyOf<ServerService["lock"]>> {
  const { consistency, session, ledger, platform } = caller;
  const { node: id } = request;
  await session.afterInvalidations(request.invalidations);
  // Locks on a file that has since been deleted can still be given up.
  if (consistency.locks.grows(id, session, request.locks))
    await ledger.read(async (view) => caller.accessTo(view).demandOn(await existingNode(view, id), Right.lock));
  const result = await changeLocks(consistency, platform.clock, session, request, signal);
  if (result.kind === "refused") return { serial: consistency.serial(session), collision: result.collision };
  if (result.kind === "clear") return { serial: consistency.serial(session) };
  try {
    const reply = await show(caller, { first: [id], contents: true, signal }, async (view, access) => {
      const node = await access.shown(await existingNode(view, id));
      return {
        nodes: (await access.mayRead(node)) ? [id] : [],
        standIn: node.standIn && id,
        answer: (visit) => ({ grant: visit.grant(node), serial: visit.serial() }),
      };
    });
    // Only now, or others would have to wait for the pull before the loan could be taken back.
    const mayBorrow = request.borrow && consistency.lockTurns.allowsLoan(id, session);
    const lent = mayBorrow && consistency.lockLoans.lend(id, session);
    return lent ? { ...reply, lent } : reply;
  } catch (error) {
    result.undo();
    throw error;
  }
}

export async function planRead(
  view: View,
  access: Access,
  vault: ChunkReader,
  file: Id,
  version: Id,
  offset: number,
  length: number,
  withData: boolean,
): Promise<Plan> {
  const record = await getVersion(view, version);
  const node = await getNode(view, file);
  const isOfFile = record?.files.includes(file) || node?.attributes.version === version;
  if (!record || !isCommitted(record) || !isOfFile) {
    throw new FsError("ESTALE", `file ${file} has no version ${version}, or no longer`);
  }
  if (!(await access.mayReadVersion(node, version, record))) {
    // The cause may be the file's mode.
    if (node) await access.demandRead(node);
    throw access.denial(Right.read);
  }
  const end = Math.min(offset + length, record.size);
  if (offset >= end) return { offset: Math.min(offset, record.size), chunks: [], located: [] };
  const span = await readSpan(view, record.list, offset, end);
  if (span.chunks.length === 0) throw new FsError("EIO", `the chunk list of version ${version} is damaged`);
  return { ...span, located: withData ? await vault.locate(view, span.chunks) : [] };
}

export async function carryOut({ vault, outlet }: Reader, { offset, chunks, located }: Plan): Promise<Contents> {
  return { offset, list: encodeChunkList(chunks), data: await vault.load(located, outlet) };
}
