/** What Process Monitor exports and dbench load files share: Windows' paths, statuses and ways to open a file. */
import type { ErrnoCode } from "../../protocol/errors.js";
import { type CallOf, fitName, MAX_PATH_BYTES, parentOf, quote, TraceError } from "./event.js";

/** `\\?\`, `\\.\` and `\??\` only say how the rest is to be parsed. */
const NAMESPACE = /^(\\\\[?.]|\\\?\?)\\/;
const UNC = /^(\\\\|unc\\|\\device\\(mup|lanmanredirector)\\)/;

/** NTFS compares names one UTF-16 unit at a time, so "ß" is not "SS", and a final sigma is any sigma. */
function foldCase(text: string): string {
  return text.replace(/[A-Z]+|[^\0-\x7f]/g, (part) => {
    const upper = part.toUpperCase();
    const folded = upper.toLowerCase();
    return upper.length === part.length && folded.length === part.length ? folded : part;
  });
}

/**
 * A relative path in lower case. `C:\A` is `c/a`, and `\\Host\Share\A` is `unc/host/share/a`. As on Windows, `..` stops at
 * the drive or the share. A stream is a file beside its own, `a:stream`.
 */
export function mapWindowsPath(written: string, line: number): string {
  const text = foldCase(written)
    .replaceAll("/", "\\")
    .replace(/\0|\p{Surrogate}/gu, "\ufffd")
    .replace(NAMESPACE, "");
  const isDrive = /^[a-z]:/.test(text);
  const isUnc = UNC.test(text);
  const names = isDrive ? [text.charAt(0)] : isUnc ? ["unc"] : [];
  const floor = isDrive ? 1 : isUnc ? 3 : 0;
  for (const part of (isDrive ? text.slice(2) : text.replace(UNC, "")).split("\\")) {
    const name = part.replace(/:(\$i30)?:\$(data|index_allocation)$|:\$data$/, "");
    // A redirector puts its own name, and the drive that is mapped, before the host.
    const isRedirector = isUnc && names.length === 1 && name.startsWith(";");
    if (name === ".." && names.length > floor) names.pop();
    else if (name !== "" && name !== "." && name !== ".." && !isRedirector) names.push(fitName(name));
  }
  const path = names.join("/");
  if (Buffer.byteLength(path) <= MAX_PATH_BYTES) return path;
  throw new TraceError(
    line,
    `the path ${quote(written)} has over ${MAX_PATH_BYTES} bytes; delete the rows that use it`,
  );
}

/** A search of the names in a directory, if the last name in `path` has wildcards. */
export function wildcardSearch(path: string): CallOf<"list"> | undefined {
  const name = path.slice(path.lastIndexOf("/") + 1);
  if (!/[*?<>"]/.test(name)) return undefined;
  const pattern = name.replaceAll("<", "*").replaceAll(">", "?").replaceAll('"', ".");
  return { op: "list", path: parentOf(path), pattern: /^\*+(\.\*)?$/.test(pattern) ? undefined : pattern };
}

/** The failures that say something of the tree. Others, such as a sharing violation, have no cause that a replay has. */
export const FAILURES: ReadonlyMap<string, ErrnoCode> = new Map([
  ["NAME NOT FOUND", "ENOENT"],
  ["PATH NOT FOUND", "ENOENT"],
  ["NO SUCH FILE", "ENOENT"],
  ["NAME COLLISION", "EEXIST"],
  ["NOT EMPTY", "ENOTEMPTY"],
  ["DIRECTORY NOT EMPTY", "ENOTEMPTY"],
  ["INVALID HANDLE", "EBADF"],
]);

export const UNREPEATABLE = "failures that only Windows has";

export type Opening = Pick<CallOf<"open">, "create" | "truncate">;

/** In the order of their numbers. */
export const DISPOSITIONS: ReadonlyMap<string, Opening> = new Map([
  ["Supersede", { create: "maybe", truncate: true }],
  ["Open", {}],
  ["Create", { create: "new" }],
  ["OpenIf", { create: "maybe" }],
  ["Overwrite", { truncate: true }],
  ["OverwriteIf", { create: "maybe", truncate: true }],
]);
