import { z } from "zod";
import { MAX_CHUNK_BYTES, MAX_HOLE_BYTES } from "../chunks/chunk.js";
import { isOrderly } from "../chunks/patch.js";
import {
  type Attributes,
  bufferSchema,
  countSchema,
  hashSchema,
  isDirectory,
  modeSchema,
  ownerSchema,
  S_IFMT,
  sizeSchema,
  stamp,
  targetSchema,
  timeSchema,
  withXattr,
  xattrNameSchema,
  xattrValueSchema,
} from "./attributes.js";
import { ERRNO_CODES } from "./errors.js";
import { deviceOf, idSchema, NONE } from "./ids.js";
import { MAX_KEPT_RANGES, MAX_SPAN_BYTES } from "./limits.js";
import { nameSchema } from "./names.js";

const common = {
  /** Makes the update take effect once, however often it is sent. */
  id: idSchema,
  /** When the program made it, by its own device's clock. */
  timeNs: timeSchema,
};

/** The versions of a file that the update knowingly replaces or destroys. 0 stands for "no contents yet". */
const seen = z.array(idSchema).max(256);

export const packedChunkSchema = z.object({
  hash: hashSchema,
  size: z.int().min(1).max(MAX_CHUNK_BYTES),
  data: bufferSchema,
  /** It would probably shrink, but the sender had no time to deflate it. */
  deferred: z.boolean().optional(),
});

/** A run of a version's contents, which starts and ends between chunks. */
export const pieceSchema = z.union([
  packedChunkSchema,
  z.object({ hole: z.literal(true), size: z.int().min(1).max(MAX_HOLE_BYTES) }),
  /** Chunks that the server already has, in a version that this device may read or is uploading. */
  z.object({ file: idSchema, version: idSchema, offset: sizeSchema, size: z.int().min(1).max(MAX_SPAN_BYTES) }),
]);
export type Piece = z.infer<typeof pieceSchema>;

/** A chunk that is mostly what a committed version has: `base` is its file, the version, and the offset of those bytes. */
const patchSchema = z
  .object({
    hash: hashSchema,
    size: z.int().min(1).max(MAX_CHUNK_BYTES),
    base: z.tuple([idSchema, idSchema, sizeSchema]),
    kept: z.array(z.tuple([sizeSchema, sizeSchema])).max(MAX_KEPT_RANGES),
    rest: bufferSchema,
  })
  .refine(({ kept, size }) => isOrderly(kept, size), "the kept ranges are out of order or outside the chunk");
export type PatchPiece = z.infer<typeof patchSchema>;

/** What a `put` may hold. */
export const partPieceSchema = z.union([...pieceSchema.options, patchSchema]);
export type PartPiece = z.infer<typeof partPieceSchema>;

/** Makes node `id`. A regular file has no contents until its first `store`. */
const create = z.object({
  kind: z.literal("create"),
  ...common,
  directory: idSchema,
  name: nameSchema,
  mode: modeSchema,
  uid: ownerSchema,
  gid: ownerSchema,
  rdev: countSchema.optional(),
  target: targetSchema.optional(),
  /** A program waits to hear who won: if the name is taken, refuse with `EEXIST` rather than keep both. */
  exclusive: z.boolean().optional(),
});

const link = z.object({ kind: z.literal("link"), ...common, node: idSchema, directory: idSchema, name: nameSchema });

/** A new file that has taken a removed one's former name. `awaits` is as in a `rename`. */
const heir = z.object({ node: idSchema, awaits: idSchema });
export type Heir = z.infer<typeof heir>;

/** Both `unlink` and `rmdir`. */
const remove = z.object({
  kind: z.literal("remove"),
  ...common,
  node: idSchema,
  directory: idSchema,
  name: nameSchema,
  seen,
  heir: heir.optional(),
  /** It is a conflict copy that is dropped in favour of the file with this name. If that has gone, the copy stays. */
  original: nameSchema.optional(),
  /** Its device has contents on their way, which may be what replaces the file. The server keeps that until they have come. */
  isEarly: z.boolean().optional(),
});

const rename = z.object({
  kind: z.literal("rename"),
  ...common,
  node: idSchema,
  directory: idSchema,
  name: nameSchema,
  toDirectory: idSchema,
  toName: nameSchema,
  /** What the client saw under the new name. */
  replaces: z.object({ node: idSchema, seen }).optional(),
  /**
   * The `store` that holds the contents with which `node` was renamed, or this update's own identifier if the file was
   * still being written. Until that store or a later one commits, the replaced file's version stands in for them.
   */
  awaits: idSchema.optional(),
});

const setattr = z.object({
  kind: z.literal("setattr"),
  ...common,
  node: idSchema,
  permissions: z.int().min(0).max(0o7777).optional(),
  uid: ownerSchema.optional(),
  gid: ownerSchema.optional(),
  atimeNs: timeSchema.optional(),
  mtimeNs: timeSchema.optional(),
  /** Sets one extended attribute, or without a value removes it. */
  xattr: z.object({ name: xattrNameSchema, value: xattrValueSchema.optional() }).optional(),
  /** Clears the node's conflict mark. */
  settled: z.boolean().optional(),
  /** It only gives a directory the mtime of name changes that have cancelled out, and counts as one of those. */
  isImplied: z.boolean().optional(),
});

/** Makes version `id` the contents of a file. */
const store = z.object({
  kind: z.literal("store"),
  ...common,
  node: idSchema,
  seen,
  size: sizeSchema,
  mtimeNs: timeSchema,
  /** The hash of the version's chunk list. */
  digest: hashSchema,
  /** All of the contents. Without it, they were sent ahead with `put`. */
  inline: z.array(pieceSchema).max(64).optional(),
  /** Where and how to bring the file back, if someone has deleted it. */
  home: z.object({ directory: idSchema, name: nameSchema, mode: modeSchema, uid: ownerSchema, gid: ownerSchema }),
});

export const updateSchema = z.discriminatedUnion("kind", [create, link, remove, rename, setattr, store]);
export type Update = z.infer<typeof updateSchema>;
export type CreateUpdate = z.infer<typeof create>;
export type LinkUpdate = z.infer<typeof link>;
export type RemoveUpdate = z.infer<typeof remove>;
export type RenameUpdate = z.infer<typeof rename>;
export type SetattrUpdate = z.infer<typeof setattr>;
export type StoreUpdate = z.infer<typeof store>;

export const outcomeSchema = z.discriminatedUnion("kind", [
  /** `turnMs`: another device has just been refused this create's name, and should find it free for that long before the next. */
  z.object({ kind: z.literal("done"), turnMs: countSchema.optional() }),
  /** Committed, though not as asked. The node that carries the conflict mark is in the reply. */
  z.object({ kind: z.literal("conflict"), node: idSchema }),
  /** Committed by folding `node` into an equal one: a directory of that name, or a file with the same contents. */
  z.object({ kind: z.literal("merged"), node: idSchema, into: idSchema }),
  /** Nothing was changed or recorded, so it may be sent again. `ENODATA`: a store's contents are not all here. */
  z.object({ kind: z.literal("refused"), code: z.enum(ERRNO_CODES), message: z.string() }),
]);
export type Outcome = z.infer<typeof outcomeSchema>;

/** The node that a `create` makes, before the server gives it a change number. */
export function createdNode(update: CreateUpdate, volume: number): Attributes {
  const { id, timeNs, mode, uid, gid, rdev, target } = update;
  const node: Attributes = {
    id,
    volume,
    change: 0,
    parent: update.directory,
    name: update.name,
    mode,
    uid,
    gid,
    links: isDirectory(mode) ? 2 : 1,
    size: target?.length ?? 0,
    version: NONE,
    atimeNs: timeNs,
    mtimeNs: timeNs,
    ctimeNs: timeNs,
    mtimeBy: id,
  };
  if (rdev) node.rdev = rdev;
  if (target !== undefined) node.target = target;
  return node;
}

export function applySetattr(node: Attributes, update: SetattrUpdate): void {
  if (update.permissions !== undefined) {
    node.mode = (node.mode & S_IFMT) | update.permissions;
    if (node.modeBy !== undefined || deviceOf(update.id) !== deviceOf(node.id)) node.modeBy = deviceOf(update.id);
  }
  node.uid = update.uid ?? node.uid;
  node.gid = update.gid ?? node.gid;
  node.atimeNs = update.atimeNs ?? node.atimeNs;
  if (update.xattr) node.xattrs = withXattr(node.xattrs, update.xattr.name, update.xattr.value);
  if (update.settled) node.conflict = undefined;
  stamp(node, update.id, update.timeNs, update.mtimeNs);
}
