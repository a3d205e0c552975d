import type { FileSystem, Stat } from "../cachemgr/file-system.js";
import { isDirectory, isSymlink } from "../protocol/attributes.js";
import { FsError } from "../protocol/errors.js";
import { ROOT_ID } from "../protocol/ids.js";
import { checkName, type Name, nameFromText } from "../protocol/names.js";

/** From the root, with or without a leading slash. Text is stored as UTF-8, and a Buffer as it is. */
export type Path = string | Buffer;

export interface User {
  readonly uid: number;
  readonly gid: number;
}

/** Where a path leads. */
export interface Place {
  readonly directory: Stat;
  /** Undefined if the path ends in the root, "." or "..", which name no entry. */
  readonly name?: Name;
  /** Undefined if nothing has that name. */
  readonly node?: Stat;
  /** The path ends in a slash. */
  readonly wantsDirectory: boolean;
}

export const READ = 4;
export const WRITE = 2;
export const SEARCH = 1;

const MAX_PATH_BYTES = 4095;
const MAX_SYMLINKS_FOLLOWED = 40;

export function bytesOf(path: Path): Name {
  return typeof path === "string" ? nameFromText(path) : path.toString("latin1");
}

export function checkAccess(user: User, node: Stat, wanted: number): void {
  const shift = node.uid === user.uid ? 6 : node.gid === user.gid ? 3 : 0;
  if (user.uid !== 0 && ((node.mode >> shift) & wanted) !== wanted) throw new FsError("EACCES", "permission denied");
}

/** The last component comes first. */
function componentsOf(path: Name): Name[] {
  return path
    .split("/")
    .filter((part) => part !== "")
    .reverse();
}

/** Walks a path as the kernel would. An absolute symbolic link starts at this file system's root, which ".." never leaves. */
export async function resolvePath(fs: FileSystem, user: User, path: Path, followLast: boolean): Promise<Place> {
  const bytes = bytesOf(path);
  if (bytes.length > MAX_PATH_BYTES) throw new FsError("ENAMETOOLONG", `a path has at most ${MAX_PATH_BYTES} bytes`);
  if (bytes === "") throw new FsError("ENOENT", "the path is empty");
  const root = await fs.getattr(ROOT_ID);
  const ancestors: Stat[] = [];
  const rest = componentsOf(bytes);
  let directory = root;
  let wantsDirectory = bytes.endsWith("/");
  let linksFollowed = 0;
  for (let name = rest.pop(); name !== undefined; name = rest.pop()) {
    checkAccess(user, directory, SEARCH);
    if (name === "..") directory = ancestors.pop() ?? root;
    if (name === "." || name === "..") continue;
    checkName(name);
    const found = await fs.lookup(directory.id, name);
    const node = "mode" in found ? found : undefined;
    const isLast = rest.length === 0;
    if (node && isSymlink(node.mode) && (followLast || !isLast)) {
      if (++linksFollowed > MAX_SYMLINKS_FOLLOWED) throw new FsError("ELOOP", "too many levels of symbolic links");
      const target = await fs.readlink(node.id);
      wantsDirectory ||= isLast && target.endsWith("/");
      rest.push(...componentsOf(target));
      if (target.startsWith("/")) directory = ancestors.splice(0)[0] ?? directory;
      continue;
    }
    if (node && !isDirectory(node.mode) && (wantsDirectory || !isLast)) throw new FsError("ENOTDIR", "not a directory");
    if (isLast) return { directory, name, node, wantsDirectory };
    if (!node) throw new FsError("ENOENT", "no such file or directory");
    ancestors.push(directory);
    directory = node;
  }
  return { directory, node: directory, wantsDirectory: true };
}
