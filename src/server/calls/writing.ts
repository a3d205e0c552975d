/** `put`, `uploaded`, `abandon` and `commit`. */

import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { totalSize } from "../../chunks/index.js";
import { freeBlockOf } from "../../platform/memory.js";
import { Right } from "../../protocol/access.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_SPAN_BYTES, MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { ServerService } from "../../protocol/services.js";
import { rangesOf } from "../contents/lists.js";
import type { Reach } from "../contents/unfinished.js";
import { chunksWithData, Uploads } from "../contents/uploads.js";
import type { Delivery } from "../contents/vault.js";
import { dropUpload, getVersion } from "../contents/versions.js";
import { assertOwn, noteId } from "../devices.js";
import type { View } from "../ledger/view.js";
import type { VolumeState } from "../tables.js";
import { Arbiter } from "../updates/arbiter.js";
import { Batch, overQuota } from "../updates/batch.js";
import { colleaguesIn } from "../updates/colleagues.js";
import { readAheadOfBatch, readAheadOfPart } from "../updates/read-ahead.js";
import { getNode, stateOf, Tree } from "../updates/tree.js";
import { wallMs } from "../wall-time.js";
import { withdrawAfterMoves } from "../withdrawal.js";
import type { Caller } from "./caller.js";
import { checkReferredChunks } from "./checking.js";
import { withoutPatches } from "./patching.js";

type CommitRequest = RequestOf<ServerService["commit"]>;
type CommitReply = ReplyOf<ServerService["commit"]>;

export async function put(caller: Caller, request: RequestOf<ServerService["put"]>): Promise<void> {
  const { session, vault, ledger, devices, unfinished } = caller;
  const { node, version, offset } = request;
  assertOwn(session.device, version);
  if (totalSize(request.pieces.filter((piece) => "hash" in piece)) > MAX_TRANSFER_BYTES) {
    throw new FsError("E2BIG", `one put carries at most ${MAX_TRANSFER_BYTES} bytes`);
  }
  if (request.inHand) await checkReferredChunks(caller, request.pieces);
  const pieces = await withoutPatches(caller, request.pieces);
  const chunks = chunksWithData(pieces);
  const reach: Reach = [version, offset + totalSize(pieces)];
  const delivery = await vault.receivePart(chunks, async (view) => {
    await unfinished.check(view, await admitPart(caller, view, request), reach);
  });
  await ledger.write(async (transaction) => {
    if (ledger.isDistant) await readAheadOfPart(transaction, caller.volume, version, delivery);
    const state = await admitPart(caller, transaction, request);
    if (version < devices.get(session.device).floor) {
      throw new FsError("ESTALE", `version ${version} is below its device's floor`);
    }
    await unfinished.admit(transaction, state, reach);
    await new Uploads(transaction, vault, delivery, caller.accessTo(transaction)).put(node, version, offset, pieces);
    await noteId(transaction, version);
  });
  caller.feeds.of(version).add(offset, request.pieces);
  freeBlockOf(chunks[0]?.data);
}

/** Refuses early what could never be committed. The `store` is judged in full. */
async function admitPart(
  caller: Caller,
  view: View,
  { node, offset, pieces }: RequestOf<ServerService["put"]>,
): Promise<VolumeState> {
  const state = await stateOf(view, caller.volume);
  const { root, quotaBytes } = state;
  const file = await getNode(view, node);
  const access = caller.accessTo(view);
  await (file ? access.demandChange(file) : access.demandIn(root, Right.list));
  // A file may be rewritten at its size in a volume that is over its quota.
  if (quotaBytes !== undefined && offset + totalSize(pieces) > Math.max(quotaBytes, file?.attributes.size ?? 0))
    throw overQuota(quotaBytes);
  return state;
}

export function uploaded(
  { session, ledger, unfinished }: Caller,
  { version }: RequestOf<ServerService["uploaded"]>,
): Promise<ReplyOf<ServerService["uploaded"]>> {
  assertOwn(session.device, version);
  unfinished.heard(version);
  return ledger.read(async (view) => {
    const record = await getVersion(view, version);
    return { ranges: record ? await rangesOf(view, record.list) : [] };
  });
}

export function abandon(
  { session, ledger, feeds }: Caller,
  { version }: RequestOf<ServerService["abandon"]>,
): Promise<void> {
  assertOwn(session.device, version);
  feeds.end(version);
  return ledger.write((transaction) => dropUpload(transaction, version));
}

export async function commit(caller: Caller, request: CommitRequest): Promise<CommitReply> {
  const { session, batches, vault, consistency } = caller;
  batches.check(request.batch, request.after);
  const claims = request.updates.filter((update) => update.kind === "create").filter(({ exclusive }) => exclusive);
  const endClaim = consistency.nameLoans.claim(session, claims);
  let written: Promise<CommitReply>;
  try {
    const inline = request.updates.flatMap((update) => (update.kind === "store" && update.inline) || []);
    const chunks = chunksWithData(inline);
    if (totalSize(chunks) > MAX_SPAN_BYTES)
      throw new FsError("E2BIG", `one batch carries at most ${MAX_SPAN_BYTES} bytes`);
    const [delivery] = await Promise.all([vault.receive(chunks), checkReferredChunks(caller, inline)]);
    await session.afterInvalidations(request.invalidations);
    await session.inOrder(() => request.after.every((batch) => batches.isHandled(batch)));
    written = write(caller, request, delivery, await consistency.nameLoans.taken(session, claims));
  } catch (error) {
    endClaim();
    batches.failed(request.batch, error);
    throw error;
  } finally {
    // The ledger keeps the order from here on, so the batches that follow can share this one's flush.
    batches.handled(request.batch);
    session.wake();
  }
  const reply = await written.finally(endClaim);
  if (request.strict)
    await consistency.confirm(session, new Set([...reply.nodes.map(({ node }) => node.id), ...reply.gone]));
  return reply;
}

function write(
  caller: Caller,
  request: CommitRequest,
  delivery: Delivery,
  taken: ReadonlySet<Id>,
): Promise<CommitReply> {
  const { session, batches, vault, consistency, devices, ledger, platform } = caller;
  return ledger.writeThen(
    async (transaction) => {
      if (ledger.isDistant) await readAheadOfBatch(transaction, caller.volume, request.updates, delivery);
      session.assertOpen();
      batches.assertSucceeded(request.after);
      const access = caller.accessTo(transaction);
      const tree = await Tree.open(transaction, caller.volume, wallMs(platform.clock));
      const arbiter = new Arbiter(tree, session, access, colleaguesIn(transaction, caller, taken));
      return new Batch(arbiter, new Uploads(transaction, vault, delivery, access), devices).run(
        request.updates,
        request.needs,
      );
    },
    {
      committed: (result): CommitReply => {
        const { asOf, usage, gone, directories, moves } = result;
        const outcomes = consistency.nameTurns.judged(session, request.updates, result.outcomes);
        for (const { id, isStore } of result.updates) if (isStore) caller.feeds.end(id);
        // If that fails, the volume has closed or lost its store, and the promises end with their sessions.
        if (moves.length > 0) withdrawAfterMoves(caller, moves).catch(() => undefined);
        return { ...consistency.committed(session, result), asOf, usage, outcomes, gone, directories };
      },
      failed: (error) => batches.failed(request.batch, error),
    },
  );
}
