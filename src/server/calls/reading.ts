/** `fetch`, `read` and `lock`. */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { encodeChunkList } from "../../chunks/index.js";
import { changeLocks } from "../../consistency/server/index.js";
import { isRegular } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Contents, ServerService } from "../../protocol/services.js";
import { readSpan, type Span } from "../contents/lists.js";
import type { Located, Vault } from "../contents/vault.js";
import { getVersion, isCommitted } from "../contents/versions.js";
import type { View } from "../ledger/view.js";
import { getNode } from "../updates/tree.js";
import { type Caller, existingNode, show } from "./caller.js";

/** What one turn of the ledger found. The data is read and verified after it. */
interface Plan extends Span {
  readonly located: readonly Located[];
}

export async function fetch(
  caller: Caller,
  { node: id, have, length }: RequestOf<ServerService["fetch"]>,
  signal: AbortSignal,
): Promise<ReplyOf<ServerService["fetch"]>> {
  const { plan, ...reply } = await show(caller, { first: [id], contents: true, signal }, async (view) => {
    const node = await existingNode(view, id);
    const { mode, version } = node.attributes;
    if (!isRegular(mode)) throw new FsError(node.directory ? "EISDIR" : "EINVAL", "only a regular file has contents");
    const isWanted = version !== have && version !== NONE;
    const found = isWanted ? await planRead(view, caller.vault, id, version, 0, length, true) : undefined;
    return { nodes: [id], answer: (visit) => ({ plan: found, grant: visit.grant(node), serial: visit.serial() }) };
  });
  return plan ? { ...reply, contents: await carryOut(caller.vault, plan) } : reply;
}

export async function read(
  { ledger, vault }: Caller,
  { node, version, offset, length, data }: RequestOf<ServerService["read"]>,
): Promise<Contents> {
  if (data && length > MAX_TRANSFER_BYTES) {
    throw new FsError("E2BIG", `one read carries at most ${MAX_TRANSFER_BYTES} bytes`);
  }
  return carryOut(vault, await ledger.read((view) => planRead(view, vault, node, version, offset, length, data)));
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
  if (consistency.locks.grows(id, session, request.locks)) await ledger.read((view) => existingNode(view, id));
  const result = await changeLocks(consistency, platform.clock, session, request, signal);
  if (result.kind === "refused") return { serial: consistency.serial(session), collision: result.collision };
  if (result.kind === "clear") return { serial: consistency.serial(session) };
  try {
    return await show(caller, { first: [id], contents: true, signal }, async (view) => {
      const node = await existingNode(view, id);
      return { nodes: [id], answer: (visit) => ({ grant: visit.grant(node), serial: visit.serial() }) };
    });
  } catch (error) {
    result.undo();
    throw error;
  }
}

async function planRead(
  view: View,
  vault: Vault,
  file: Id,
  version: Id,
  offset: number,
  length: number,
  withData: boolean,
): Promise<Plan> {
  const record = await getVersion(view, version);
  const isOfFile = record?.files.includes(file) || (await getNode(view, file))?.attributes.version === version;
  if (!record || !isCommitted(record) || !isOfFile) {
    throw new FsError("ESTALE", `file ${file} has no version ${version}, or no longer`);
  }
  const end = Math.min(offset + length, record.size);
  if (offset >= end) return { offset: Math.min(offset, record.size), chunks: [], located: [] };
  const span = await readSpan(view, record.list, offset, end);
  if (span.chunks.length === 0) throw new FsError("EIO", `the chunk list of version ${version} is damaged`);
  return { ...span, located: withData ? await vault.locate(view, span.chunks) : [] };
}

async function carryOut(vault: Vault, { offset, chunks, located }: Plan): Promise<Contents> {
  return { offset, list: encodeChunkList(chunks), data: await vault.load(located) };
}
