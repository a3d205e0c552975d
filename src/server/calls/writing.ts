/** `put`, `uploaded` and `commit`. */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { FsError } from "../../protocol/errors.js";
import { MAX_SPAN_BYTES, MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { ServerService } from "../../protocol/services.js";
import { rangesOf, totalSize } from "../contents/lists.js";
import { chunksWithData, Uploads } from "../contents/uploads.js";
import type { Delivery } from "../contents/vault.js";
import { getVersion } from "../contents/versions.js";
import { assertOwn, noteId } from "../devices.js";
import { Batch } from "../updates/batch.js";
import { wallMs } from "../wall-time.js";
import type { Caller } from "./caller.js";

/** Space that parts leave free, so that a file that will never fit does not keep everyone's small ones out. */
const HEADROOM_BYTES = 64 * 1024 * 1024;
const HEADROOM_FRACTION = 0.05;

type CommitRequest = RequestOf<ServerService["commit"]>;
type CommitReply = ReplyOf<ServerService["commit"]>;

export async function put(
  { session, vault, ledger, devices }: Caller,
  { node, version, offset, pieces }: RequestOf<ServerService["put"]>,
): Promise<void> {
  assertOwn(session.device, version);
  const chunks = chunksWithData(pieces);
  if (totalSize(chunks) > MAX_TRANSFER_BYTES) {
    throw new FsError("E2BIG", `one put carries at most ${MAX_TRANSFER_BYTES} bytes`);
  }
  const { freeBytes, totalBytes } = await vault.space();
  const roomBytes = freeBytes - Math.min(HEADROOM_BYTES, totalBytes * HEADROOM_FRACTION);
  if (chunks.length > 0 && chunks.reduce((sum, { data }) => sum + data.length, 0) > roomBytes)
    throw new FsError("ENOSPC", "the server's disk is full");
  const delivery = await vault.receive(chunks);
  await ledger.write(async (transaction) => {
    if (version < devices.get(session.device).floor) {
      throw new FsError("ESTALE", `version ${version} is below its device's floor`);
    }
    await new Uploads(transaction, vault, delivery, session.device).put(node, version, offset, pieces);
    await noteId(transaction, version);
  });
}

export function uploaded(
  { session, ledger }: Caller,
  { version }: RequestOf<ServerService["uploaded"]>,
): Promise<ReplyOf<ServerService["uploaded"]>> {
  assertOwn(session.device, version);
  return ledger.read(async (view) => {
    const record = await getVersion(view, version);
    return { ranges: record ? await rangesOf(view, record.list) : [] };
  });
}

export async function commit(caller: Caller, request: CommitRequest): Promise<CommitReply> {
  const { session, batches, vault, consistency } = caller;
  batches.check(request.batch, request.after);
  let written: Promise<CommitReply>;
  try {
    const chunks = request.updates.flatMap((update) =>
      update.kind === "store" ? chunksWithData(update.inline ?? []) : [],
    );
    if (totalSize(chunks) > MAX_SPAN_BYTES)
      throw new FsError("E2BIG", `one batch carries at most ${MAX_SPAN_BYTES} bytes`);
    const delivery = await vault.receive(chunks);
    await session.afterInvalidations(request.invalidations);
    await session.inOrder(() => request.after.every((batch) => batches.isHandled(batch)));
    written = write(caller, request, delivery);
  } catch (error) {
    batches.failed(request.batch, error);
    throw error;
  } finally {
    // The ledger keeps the order from here on, so the batches that follow can share this one's flush.
    batches.handled(request.batch);
    session.wake();
  }
  const reply = await written;
  if (request.strict)
    await consistency.confirm(session, new Set([...reply.nodes.map(({ node }) => node.id), ...reply.gone]));
  return reply;
}

function write(caller: Caller, request: CommitRequest, delivery: Delivery): Promise<CommitReply> {
  const { session, batches, vault, consistency, devices, ledger, platform } = caller;
  return ledger.writeThen(
    (transaction) => {
      session.assertOpen();
      batches.assertSucceeded(request.after);
      const uploads = new Uploads(transaction, vault, delivery, session.device);
      return new Batch(transaction, uploads, devices, session, wallMs(platform.clock)).run(request.updates);
    },
    {
      committed: (result): CommitReply => {
        const { asOf, outcomes, gone, directories } = result;
        return { ...consistency.committed(session, result), asOf, outcomes, gone, directories };
      },
      failed: (error) => batches.failed(request.batch, error),
    },
  );
}
