/** Makes whole chunks of the patches in a `put`. */
import { applyPatch, hashChunk, isHole, looksCompressible, type PackedChunk } from "../../chunks/index.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import { MAX_PATCHES } from "../../protocol/limits.js";
import type { PartPiece, PatchPiece, Piece } from "../../protocol/updates.js";
import type { Reader } from "./caller.js";
import { planRead } from "./reading.js";

/** Chunks of the usual sizes never reach it, even among holes. */
const MAX_BASE_CHUNKS = 32;
/** The old version is gone, out of the user's reach, or damaged. */
const NOT_TO_BE_HAD = ["ESTALE", "EACCES", "EIO"];

/** Rejects with `ENODATA` if one cannot be made. */
export async function withoutPatches(reader: Reader, pieces: readonly PartPiece[]): Promise<Piece[]> {
  if (pieces.filter((piece) => "kept" in piece).length > MAX_PATCHES)
    throw new FsError("E2BIG", `one put has at most ${MAX_PATCHES} patches`);
  const whole: Piece[] = [];
  for (const piece of pieces) whole.push("kept" in piece ? await chunkOf(reader, piece) : piece);
  return whole;
}

async function chunkOf(reader: Reader, patch: PatchPiece): Promise<PackedChunk> {
  const { hash, size } = patch;
  const data = await readBase(reader, patch).catch((error: unknown) => {
    if (!NOT_TO_BE_HAD.includes(codeOf(error) ?? "")) throw error;
    return undefined;
  });
  if (!data || !applyPatch(data, patch) || !hashChunk(data).equals(hash))
    throw new FsError("ENODATA", `version ${patch.base[1]} lacks the bytes that a patch keeps`);
  return { hash, size, data, deferred: looksCompressible(data) };
}

/** Past the old version's end, and in its holes, there are zeros. */
async function readBase({ ledger, vault, accessTo }: Reader, { base, size }: PatchPiece): Promise<Buffer | undefined> {
  const [file, version, offset] = base;
  const plan = await ledger.read((view) => planRead(view, accessTo(view), vault, file, version, offset, size, true));
  if (plan.chunks.length > MAX_BASE_CHUNKS) return undefined;
  const contents = (await vault.contents(plan.located.filter((chunk) => !isHole(chunk)))).values();
  const data = Buffer.alloc(size);
  let at = plan.offset - offset;
  for (const chunk of plan.chunks) {
    if (!isHole(chunk)) (contents.next().value as Buffer).copy(data, Math.max(0, at), Math.max(0, -at));
    at += chunk.size;
  }
  return data;
}
