/** Names take the server's disk although a quota counts no byte of theirs, so a volume holds only so many. */
import { xattrBytes } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import type { NodeRecord, VolumeState } from "../tables.js";

const MAX_NAMES = 100_000_000;
/** A quota allows this many, and one more for each `NAME_BYTES` of it. */
const FREE_NAMES = 100_000;
/** Roughly what the server stores for an empty file. */
const NAME_BYTES = 512;

export function namesIn({ names, files }: VolumeState): number {
  return names ?? files;
}

export function maxNames({ quotaBytes = Number.POSITIVE_INFINITY }: VolumeState): number {
  return Math.min(MAX_NAMES, FREE_NAMES + Math.floor(quotaBytes / NAME_BYTES));
}

/** Its links, and one more for each `NAME_BYTES` of its extended attributes and its target. */
export function namesOf(node: NodeRecord | undefined): number {
  if (!node) return 0;
  const { links, xattrs, target } = node.attributes;
  const bytes = (xattrs ? xattrBytes(xattrs) : 0) + (target?.length ?? 0);
  return (node.directory ? 1 : links) + Math.floor(bytes / NAME_BYTES);
}

export class NameLimitError extends FsError {
  constructor(state: VolumeState) {
    super("EDQUOT", `the volume is at its limit of ${maxNames(state)} names; delete some, or raise its quota`);
  }
}
