/** Makes whole chunks of the patches in a `put`. */
import { applyPatch, hashChunk, isHole, looksCompressible, type PackedChunk } from "../../chunks/index.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import { MAX_PATCHES } from "../../protocol/limits.js";
import type { PartPiece, PatchPiece, Piece } from "../../protocol/updates.js";
import type { Access } from "../access.js";
import type { ChunkReader } from "../contents/chunk-reader.js";
import type { Reader } from "./caller.js";
import { type Plan, planRead } from "./reading.js";

/** Chunks of the usual sizes never reach it, even among holes. */
const MAX_BASE_CHUNKS = 32;
/** The old version is gone, out of the user's reach, or damaged. */
const NOT_TO_BE_HAD = ["ESTALE", "EACCES", "EIO"];

/** Rejects with `ENODATA` if one cannot be made. */
export async function withoutPatches(reader: Reader, pieces: readonly PartPiece[]): Promise<Piece[]> {
  const patches = pieces.filter((piece) => "kept" in piece);
  if (patches.length > MAX_PATCHES) throw new FsError("E2BIG", `one put has at most ${MAX_PATCHES} patches`);
  const chunks = (patches.length > 0 ? await chunksOf(reader, patches).catch(asMissing) : []).values();
  return pieces.map((piece) => ("kept" in piece ? (chunks.next().value as PackedChunk) : piece));
}

function asMissing(error: unknown): never {
  throw NOT_TO_BE_HAD.includes(codeOf(error) ?? "") ? unusable() : error;
}

function unusable(): FsError {
  return new FsError("ENODATA", "the server lacks the bytes that a patch keeps");
}

async function chunksOf({ ledger, vault, accessTo }: Reader, patches: readonly PatchPiece[]): Promise<PackedChunk[]> {
  // Each turn of the ledger may wait for a flush.
  const plans = await ledger.read(async (view) => {
    const [access, found]: [Access, Plan[]] = [accessTo(view), []];
    for (const { base, size } of patches) {
      const plan = await planRead(view, access, vault, ...base, size, true);
      if (plan.chunks.length > MAX_BASE_CHUNKS) throw unusable();
      found.push(plan);
    }
    return found;
  });
  const chunks: PackedChunk[] = [];
  for (const [index, patch] of patches.entries()) {
    const { hash, size } = patch;
    const data = await readBase(vault, patch, plans[index] as Plan);
    if (!applyPatch(data, patch) || !hashChunk(data).equals(hash)) throw unusable();
    chunks.push({ hash, size, data, deferred: looksCompressible(data) });
  }
  return chunks;
}

/** Past the old version's end, and in its holes, there are zeros. */
async function readBase(vault: ChunkReader, { base: [, , offset], size }: PatchPiece, plan: Plan): Promise<Buffer> {
  const contents = (await vault.contents(plan.located.filter((chunk) => !isHole(chunk)))).values();
  const data = Buffer.alloc(size);
  let at = plan.offset - offset;
  for (const chunk of plan.chunks) {
    if (!isHole(chunk)) (contents.next().value as Buffer).copy(data, Math.max(0, at), Math.max(0, -at));
    at += chunk.size;
  }
  return data;
}
