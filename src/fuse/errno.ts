import { constants } from "node:os";
import { codeOf, ERRNO_CODES, FsError } from "../protocol/errors.js";

export const Errno = constants.errno;

const KNOWN = new Map<string, number>(
  ERRNO_CODES.map((code) => [code, code === "EHOSTDOWN" ? 112 : Errno[code]] as const),
);
/** Failures of the cache's own disk that mean the same to a program. Its `ENOENT`, say, would be a lie. */
const PASSED_ON = new Set(["ENOSPC", "EDQUOT", "EFBIG", "EIO"]);

/** The errno for a failed operation, or undefined if the error is a defect, which programs see as `EIO`. */
export function errnoOf(error: unknown): number | undefined {
  const code = codeOf(error);
  if (code === undefined) return undefined;
  return error instanceof FsError || PASSED_ON.has(code) ? KNOWN.get(code) : undefined;
}
