import type { FileSystem, Stat } from "../cachemgr/file-system.js";
import { isDirectory, isRegular } from "../protocol/attributes.js";
import { FsError } from "../protocol/errors.js";
import type { Id } from "../protocol/ids.js";
import { MAX_IDS_PER_CALL } from "../protocol/limits.js";
import { checkAccess, READ, SEARCH, type User } from "./paths.js";

/** Adds a regular file to `members`, or those under a directory: depth first, by name, and following no links. */
export async function addMembers(fs: FileSystem, user: User, node: Stat, members: Set<Id>): Promise<void> {
  if (isRegular(node.mode)) members.add(node.id);
  if (members.size > MAX_IDS_PER_CALL)
    throw new FsError("E2BIG", `a group has at most ${MAX_IDS_PER_CALL} files; make several smaller ones`);
  if (!isDirectory(node.mode)) return;
  checkAccess(user, node, READ | SEARCH);
  for (const { name } of (await fs.list(node.id)).packed) {
    const found = await fs.lookup(node.id, name);
    if ("mode" in found) await addMembers(fs, user, found, members);
  }
}
