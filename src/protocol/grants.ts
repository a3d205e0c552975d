import { z } from "zod";
import { attributesSchema, sizeSchema, timeSchema } from "./attributes.js";
import { idSchema } from "./ids.js";
import { MAX_LOCKS_PER_FILE } from "./limits.js";

/**
 * The server's word that it will call back before the client's copy of a node goes out of date.
 * - `sole`: the node is unshared. The server will pull before it shows the node to anyone else, so the client may update
 *   and lock it without a word. Lasts as long as the session.
 * - `shared`: the client must send a forward invalidation for each update. Lasts `SHARED_PROMISE_MS` at most.
 */
export const promiseKindSchema = z.enum(["sole", "shared"]);
export type PromiseKind = z.infer<typeof promiseKindSchema>;

/** A closed version that its writer has not committed yet. */
export const unsentSchema = z.object({ version: idSchema, size: sizeSchema, mtimeNs: timeSchema, ctimeNs: timeSchema });
export type Unsent = z.infer<typeof unsentSchema>;

/** A node as the server shows it to one client. */
export const grantSchema = z.object({
  node: attributesSchema,
  /** Missing if no promise comes with it. */
  promise: promiseKindSchema.optional(),
  /** Another client, which is reachable, has newer contents. `stat` shows these figures, and `fetch` pulls them. */
  unsent: unsentSchema.optional(),
  /** The name of a silent device that has, or may have, an update to this node. */
  absentWriter: z.string().optional(),
  /**
   * In place of a promise, on a directory whose names a colleague is changing: the server will call back before anything
   * changes but its names, times and link count, and soon after the colleague stops. Lasts `OUTLINE_MS` at most.
   */
  outline: z.boolean().optional(),
});
export type Grant = z.infer<typeof grantSchema>;

/** As a mark's `upTo`: the log holds nothing for the node, so the writer's mark goes. */
export const CLEAN = 0;
/** As a mark's `upTo`: the node's updates may commit in any order, so only a later mark or a pull ends this one. */
export const UNTIL_CLEARED = Number.MAX_SAFE_INTEGER;

/** A writer's notice that its log holds updates to a node. It replaces that writer's earlier one. */
export const markSchema = z.object({
  node: idSchema,
  /** The mark lapses when this update, or a later one of that device to that node, commits. */
  upTo: idSchema,
  /** Set if `unsent` tells the whole difference. Otherwise the server must pull before it shows the node. */
  unsent: unsentSchema.optional(),
  /** Without `unsent`: the last version that is closed and not committed, for a reader who cannot be given a promise. */
  latest: unsentSchema.optional(),
  /** It is a directory, and the updates change only the names in it. */
  namesOnly: z.boolean().optional(),
});
export type Mark = z.infer<typeof markSchema>;

/** A lock as other devices meet it. `flock` and `fcntl` locks do not see each other. `end` is inclusive. */
export const lockSchema = z.object({
  space: z.enum(["fcntl", "flock"]),
  start: z.int().min(0),
  end: z.int().min(0),
  write: z.boolean(),
});
export type DeviceLock = z.infer<typeof lockSchema>;
export const lockKindSchema = z.enum(["read", "write"]);
export type LockKind = z.infer<typeof lockKindSchema>;
export const locksSchema = z.array(lockSchema).max(MAX_LOCKS_PER_FILE);

export function locksCollide(a: DeviceLock, b: DeviceLock): boolean {
  return a.space === b.space && (a.write || b.write) && a.start <= b.end && b.start <= a.end;
}
