import { z } from "zod";
import { accessListSchema } from "./access.js";
import { deviceOf, follows, type Id, idSchema, snapshotsOf } from "./ids.js";
import {
  MAX_FILE_BYTES,
  MAX_NAME_BYTES,
  MAX_SYMLINK_BYTES,
  MAX_XATTR_NAME_BYTES,
  MAX_XATTR_VALUE_BYTES,
} from "./limits.js";
import { bytesSchema, type Name, nameSchema, SNAPSHOTS_NAME } from "./names.js";

export const S_IFMT = 0o170000;
export const S_IFSOCK = 0o140000;
export const S_IFLNK = 0o120000;
export const S_IFREG = 0o100000;
export const S_IFBLK = 0o060000;
export const S_IFDIR = 0o040000;
export const S_IFCHR = 0o020000;
export const S_IFIFO = 0o010000;
const TYPES = [S_IFSOCK, S_IFLNK, S_IFREG, S_IFBLK, S_IFDIR, S_IFCHR, S_IFIFO];

/** As an owner or a group: whoever has mounted the file system. */
export const MOUNTING_USER = -1;

export const isMode = (mode: number): boolean => (mode & 0o177777) === mode && TYPES.includes(mode & S_IFMT);
export const isDirectory = (mode: number): boolean => (mode & S_IFMT) === S_IFDIR;
export const isRegular = (mode: number): boolean => (mode & S_IFMT) === S_IFREG;
export const isSymlink = (mode: number): boolean => (mode & S_IFMT) === S_IFLNK;

export const countSchema = z.int().min(0);
export const sizeSchema = z.int().min(0).max(MAX_FILE_BYTES);
export const modeSchema = z.int().refine(isMode, "not a file type");
export const ownerSchema = z.int().min(MOUNTING_USER).max(0xffffffff);
/** Nanoseconds since 1970. */
export const timeSchema = z.int64();
export const bufferSchema = z.instanceof(Buffer);
export const hashSchema = bufferSchema.refine((hash) => hash.length === 32, "not a hash");
export const targetSchema = bytesSchema(MAX_SYMLINK_BYTES);
export const xattrNameSchema = bytesSchema(MAX_XATTR_NAME_BYTES);
export const xattrValueSchema = bufferSchema.refine((value) => value.length <= MAX_XATTR_VALUE_BYTES, "too long");

export const conflictSchema = z.object({
  kind: z.enum(["edit/edit", "edit/delete", "create/create", "rename/rename", "delete/fill", "cycle"]),
  /** The device whose update did not go as it asked. */
  device: countSchema,
  deviceName: z.string(),
  timeNs: timeSchema,
  /** Set on a conflict copy: the name, in the same directory, that it was meant to have. */
  wanted: nameSchema.optional(),
});
export type Conflict = z.infer<typeof conflictSchema>;

/** A volume, as a mount point leads to it. */
export const mountSchema = z.object({ volume: countSchema, root: idSchema });
export type Mount = z.infer<typeof mountSchema>;

/** What the server has committed of one node: a file, a directory, a symbolic link or a special file. */
export const attributesSchema = z.object({
  id: idSchema,
  volume: countSchema,
  /** The volume's change number when anything here last changed, a directory's entries included. */
  change: countSchema,
  /** The directory and name of one of its links. A volume's root has parent 0 and an empty name. */
  parent: idSchema,
  name: z.string().max(MAX_NAME_BYTES),
  mode: modeSchema,
  uid: ownerSchema,
  gid: ownerSchema,
  /** For a directory, 2 plus its subdirectories. */
  links: countSchema,
  size: sizeSchema,
  /** A regular file's contents. 0 until the first have arrived: other clients do not show such a file. */
  version: idSchema,
  atimeNs: timeSchema,
  mtimeNs: timeSchema,
  ctimeNs: timeSchema,
  /** The update that set `mtimeNs`. */
  mtimeBy: idSchema,
  rdev: countSchema.optional(),
  target: targetSchema.optional(),
  xattrs: z.array(z.tuple([xattrNameSchema, xattrValueSchema])).optional(),
  conflict: conflictSchema.optional(),
  /** The file group that it belongs to. */
  group: idSchema.optional(),
  /** A directory's access list, unless it is `OPEN_ACCESS`. */
  access: accessListSchema.optional(),
  /** The directory whose access list governs a file that has been given further links. Otherwise its parent's does. */
  governor: idSchema.optional(),
  /** The device that last set the mode, unless that made the node. */
  modeBy: countSchema.optional(),
  /** Its maker had the right to insert it, and none to write. */
  dropped: z.boolean().optional(),
  /** It has extended attributes that this user may not read. */
  withheld: z.boolean().optional(),
  /** Set on a mount point: an empty directory, in whose place clients show that volume's root. */
  mount: mountSchema.optional(),
});
export type Attributes = z.infer<typeof attributesSchema>;

/** The directory whose access list says who may use a node. */
export function governorOf({ id, mode, parent, governor }: Attributes): Id {
  return isDirectory(mode) ? id : (governor ?? parent);
}

export function isSnapshotDirectory({ id, parent, name }: Attributes): boolean {
  return name === SNAPSHOTS_NAME && id === snapshotsOf(parent) && deviceOf(id) === 0;
}

/** A mode that gives the group and others no more than `other` does. */
export function narrowed(mode: number, other: number): number {
  return mode & (other | ~0o077);
}

export type Xattrs = [Name, Buffer][];

/**
 * Records that `update`, made at `timeNs`, changed a node, and its mtime if one is given. Priorities reorder a device's
 * updates, so both sides use this rule, which gives the same times in any order.
 */
export function stamp(node: Attributes, update: Id, timeNs: bigint, mtimeNs?: bigint): void {
  if (timeNs > node.ctimeNs) node.ctimeNs = timeNs;
  if (mtimeNs === undefined || follows(node.mtimeBy, update)) return;
  node.mtimeNs = mtimeNs;
  node.mtimeBy = update;
}

/** A copy of `xattrs` with one set, or removed if `value` is undefined. */
export function withXattr(xattrs: Xattrs | undefined, name: Name, value: Buffer | undefined): Xattrs {
  const others = (xattrs ?? []).filter(([other]) => other !== name);
  return value ? [...others, [name, value]] : others;
}

export function xattrBytes(xattrs: Xattrs): number {
  return xattrs.reduce((sum, [name, value]) => sum + name.length + value.length, 0);
}

/** The most that one entry of an access list takes. */
const ACCESS_ENTRY_BYTES = 264;

/** The most that the attributes of no fixed size add to a message that shows a node. */
export function extraBytes({ xattrs, target, access }: Attributes): number {
  return (xattrs ? xattrBytes(xattrs) : 0) + (target?.length ?? 0) + ACCESS_ENTRY_BYTES * (access?.length ?? 0);
}
