/** The RPCs of administration. All but `setAccess` and `snapshots` give `EPERM` unless the user is an administrator. */
import { z } from "zod";
import type { Service } from "../atp/rpc-types.js";
import { accessListSchema, labelSchema, rightsSchema } from "./access.js";
import { bufferSchema, countSchema, mountSchema } from "./attributes.js";
import { seenSchema } from "./handshake.js";
import { idSchema } from "./ids.js";
import { MAX_ACCESS_ENTRIES, MAX_IDS_PER_CALL, MAX_INVITATION_MS, MAX_KEPT_DAILY, MAX_TEAM_MEMBERS } from "./limits.js";
import { nameSchema } from "./names.js";

const nothing = z.object({});
const serverName = z.string().max(300);
const place = { directory: idSchema, name: nameSchema };
/** A call that makes something is sent again if its session ends. With the same nonce, it gets what the first one made. */
const nonce = z.string().max(32).optional();

const userSchema = z.object({
  name: z.string(),
  admin: z.boolean(),
  devices: z.array(z.object({ name: z.string(), revoked: z.boolean() })),
  /** Those that are unused and have not expired. */
  invitations: countSchema,
});
export type UserReport = z.infer<typeof userSchema>;

const teamSchema = z.object({ name: z.string(), members: z.array(z.string()) });
export type TeamReport = z.infer<typeof teamSchema>;

const volumeSchema = z.object({
  name: z.string(),
  volume: countSchema,
  /** From the root of the name space. Missing if it is not attached, or is attached within one that is not. */
  path: z.string().optional(),
  /** Missing with a single server, and for a read-only volume, which any server serves. */
  server: z.string().optional(),
  files: countSchema.optional(),
  usedBytes: countSchema.optional(),
  quotaBytes: countSchema.optional(),
  /** Those that have names. */
  snapshots: countSchema.optional(),
  /** The identifier of the dump with which a restore has begun to fill it, and has not finished. */
  restoring: z.string().optional(),
  /** Of a read-only volume: the volume and snapshot of each release that is kept, the current one last. */
  releases: z.array(z.string()).optional(),
});
export type VolumeReport = z.infer<typeof volumeSchema>;

const snapshotSchema = z.object({ name: z.string(), timeMs: countSchema, isDaily: z.boolean(), bytes: countSchema });
export type SnapshotReport = z.infer<typeof snapshotSchema>;

function paged<Item extends z.ZodType>(
  item: Item,
): {
  request: z.ZodObject<{ after: z.ZodString }>;
  reply: z.ZodObject<{ items: z.ZodArray<Item>; more: z.ZodBoolean }>;
} {
  return {
    request: z.object({ after: z.string().max(256) }),
    reply: z.object({ items: z.array(item), more: z.boolean() }),
  };
}

/** What any server does, outside any session. Lists come a page at a time, in the order of their names. */
export const registryService = {
  users: paged(userSchema),
  inviteUser: {
    request: z.object({ user: labelSchema, admin: z.boolean(), lifetimeMs: z.int().min(1).max(MAX_INVITATION_MS) }),
    reply: z.object({ token: bufferSchema }),
  },
  /** `remove` revokes the user's devices and invitations too, and takes the user out of all teams. */
  changeUser: {
    request: z.object({ user: labelSchema, how: z.enum(["promote", "demote", "remove"]) }),
    reply: nothing,
  },
  revokeDevice: { request: z.object({ device: z.string().max(64) }), reply: nothing },

  teams: paged(teamSchema),
  changeTeam: {
    request: z.object({
      team: labelSchema,
      how: z.enum(["create", "remove", "add", "drop"]),
      members: z.array(labelSchema).max(MAX_TEAM_MEMBERS),
    }),
    reply: nothing,
  },

  volumes: paged(volumeSchema),
  createVolume: {
    request: z.object({ name: labelSchema, access: accessListSchema.optional(), server: serverName.optional(), nonce }),
    reply: mountSchema,
  },
  renameVolume: { request: z.object({ name: labelSchema, to: labelSchema }), reply: nothing },
  /** It must not be attached, except for a `dryRun`, which checks the rest. Without `force`, it must hold nothing. */
  removeVolume: { request: z.object({ name: labelSchema, force: z.boolean(), dryRun: z.boolean() }), reply: nothing },
  /** For the server that has the volume. It answers when it has let go. */
  moveVolume: { request: z.object({ name: labelSchema, server: serverName }), reply: nothing },
} as const satisfies Service;

/** What is done within a session, to its volume. A reply means that every reachable client has been told. */
export const volumeService = {
  /** Needs the right `a`. A null leaves that half of an entry as it is. `replace` starts from an empty list. `recursive` takes one directory. */
  setAccess: {
    request: z.object({
      directories: z.array(idSchema).max(MAX_IDS_PER_CALL),
      entries: z
        .array(z.tuple([labelSchema, rightsSchema.nullable(), rightsSchema.nullable()]))
        .max(MAX_ACCESS_ENTRIES),
      replace: z.boolean(),
      /** Refuse a name that no user or team has. A backup may name those who have yet to be invited. */
      strict: z.boolean(),
      recursive: z.boolean(),
    }),
    reply: z.object({ changed: countSchema, denied: countSchema }),
  },
  setQuota: { request: z.object({ bytes: countSchema.nullable() }), reply: nothing },

  snapshots: { request: nothing, reply: z.object({ snapshots: z.array(snapshotSchema), keepDaily: countSchema }) },
  keepDaily: { request: z.object({ count: z.int().min(0).max(MAX_KEPT_DAILY) }), reply: nothing },
  makeSnapshot: { request: z.object({ name: labelSchema, nonce }), reply: nothing },
  removeSnapshot: { request: z.object({ name: labelSchema }), reply: nothing },
  /** A read-only volume that no path leads to: of a snapshot, for a release, or else of the present, for a backup. `EINVAL` unless the volume has been through `since`. */
  freeze: {
    request: z.object({ snapshot: labelSchema.optional(), nonce, since: seenSchema.optional() }),
    reply: mountSchema,
  },
  /** Ends what `freeze` gave, unless it has been released. */
  thaw: { request: z.object({ volume: countSchema }), reply: nothing },

  /** Marks the volume until `endRestore`. The reply has its root's list and its quota from when it was first marked. */
  beginRestore: {
    request: z.object({ dump: z.string().max(64) }),
    reply: z.object({ root: idSchema, access: accessListSchema, quotaBytes: countSchema.optional() }),
  },
  endRestore: { request: nothing, reply: nothing },

  attachVolume: { request: z.object({ ...place, volume: labelSchema }), reply: nothing },
  detachVolume: { request: z.object(place), reply: nothing },
  /** Shows what `freeze` gave at a free name, as a new volume, or in the place of the release that is there. */
  release: {
    request: z.object({ ...place, volume: labelSchema, of: mountSchema, label: z.string().max(256) }),
    reply: nothing,
  },
  /** `from` is the read-only volume that is to be left, so that a call which is repeated goes back only once. */
  rollBack: { request: z.object({ ...place, from: countSchema }), reply: z.object({ label: z.string() }) },
} as const satisfies Service;

export type RegistryService = typeof registryService;
export type VolumeService = typeof volumeService;
