/** A reference that stands for bytes which its writer has in hand must not trade them for a copy that has rotted unnoticed. */
import { isHole, totalSize } from "../../chunks/index.js";
import { MAX_SPAN_BYTES } from "../../protocol/limits.js";
import type { PartPiece } from "../../protocol/updates.js";
import { passOver } from "../contents/chunk-reader.js";
import type { Reader } from "./caller.js";
import { planRead } from "./reading.js";

/**
 * Reads what some pieces refer to. Damage gets its mark, so the transaction that follows asks for the data. That also judges the
 * references that are passed over here: too long, out of reach, or to an upload that has only just been sent.
 */
export async function checkReferredChunks(
  { ledger, vault, accessTo }: Reader,
  pieces: readonly PartPiece[],
): Promise<void> {
  const references = pieces.filter((piece) => "file" in piece);
  if (references.length === 0 || totalSize(references) > MAX_SPAN_BYTES) return;
  const plans = await ledger.read((view) => {
    const access = accessTo(view);
    return Promise.all(
      references.map(({ file, version, offset, size }) =>
        planRead(view, access, vault, file, version, offset, size, true).catch(passOver),
      ),
    );
  });
  await vault.check(plans.flatMap((plan) => plan?.located.filter((chunk) => !isHole(chunk)) ?? []));
}
