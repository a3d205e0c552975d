/**
 * The RPCs of a session, which joins one device to one volume. A device's newer session with a volume ends its older one.
 *
 * Priorities and loss reorder messages, so two counters, both from 0 in each session, restore the orders that matter:
 * - `serial` counts the server's callbacks and recalls to this client. A reply carries the count at the moment when its
 *   promises were granted. The client handles those first, and discards a promise that a later one has already broken.
 * - `invalidations` counts the client's forward invalidations. The server handles that many before the message that
 *   carries the count, so nobody sees an update before the notices of earlier ones.
 */
import { z } from "zod";
import type { Service } from "../atp/rpc-types.js";
import { PHRASE_NAME_BYTES } from "../chunks/index.js";
import { rightsSchema } from "./access.js";
import { volumeService } from "./administration.js";
import { attributesSchema, bufferSchema, countSchema, hashSchema, sizeSchema } from "./attributes.js";
import { grantSchema, lockKindSchema, lockSchema, locksSchema, markSchema, promiseKindSchema } from "./grants.js";
import { idSchema } from "./ids.js";
import {
  MAX_AHEAD_BYTES,
  MAX_BATCH_NEEDS,
  MAX_BATCH_UPDATES,
  MAX_IDS_PER_CALL,
  MAX_LISTINGS_AHEAD,
  MAX_LOANS_PER_CALL,
  MAX_NAME_BYTES,
  MAX_PAGE_ENTRIES,
  MAX_PHRASES,
  MAX_SPAN_BYTES,
  MAX_SPAN_PHRASES,
  MAX_TRANSFER_BYTES,
} from "./limits.js";
import { bytesSchema, nameSchema } from "./names.js";
import { outcomeSchema, partPieceSchema, updateSchema } from "./updates.js";

const nothing = z.object({});
const ids = z.array(idSchema).max(MAX_IDS_PER_CALL);
const marks = z.array(markSchema).max(MAX_IDS_PER_CALL);
const heldLocks = z.array(z.tuple([idSchema, locksSchema]));
const groupNameSchema = bytesSchema(MAX_NAME_BYTES);
const serial = countSchema;
const otherLoans = z.array(idSchema).max(MAX_LOANS_PER_CALL).optional();
const invalidations = countSchema;
/** No program waits for the answer, so nothing is pulled for it, and a node that would need that comes without a promise. */
const glance = z.boolean().optional();
const priority = z.int().min(0).max(15);
/** Files and versions that are in use, and that the cache lacks in part. They outlive reclamation until the next such list. */
const reading = z.array(z.tuple([idSchema, idSchema])).max(MAX_IDS_PER_CALL);
/** The device's next identifier, if it has no contents left to send. Otherwise one from well before all those that it has. */
const drainedTo = idSchema.optional();
/** In place of that, if all that is left has been refused. `refused` is the last such store. */
const stallSchema = z.object({ drainedTo: idSchema, refused: idSchema });
export type Stall = z.infer<typeof stallSchema>;

/** A name in a directory and its node, or 0 if it has none. */
const entrySchema = z.tuple([nameSchema, idSchema]);

/** The chunks of a version that overlap a range. */
const contentsSchema = z.object({
  /** Where the first one starts. */
  offset: sizeSchema,
  /** Their hashes and sizes, as `encodeChunkList` writes them. */
  list: bufferSchema,
  /** Each chunk's packed data, which for a hole is empty, or nothing if only the list was asked for. */
  data: z.array(bufferSchema),
});
export type Contents = z.infer<typeof contentsSchema>;

const abridgedSchema = z.object({
  offset: sizeSchema,
  /** Each is one phrase, or the first and the number of a run of the client's. */
  passages: z
    .array(z.union([bufferSchema, z.tuple([countSchema, countSchema])]))
    .refine(
      (all) => all.reduce((sum, one) => sum + (Array.isArray(one) ? one[1] : 1), 0) <= MAX_SPAN_PHRASES,
      "too many phrases",
    ),
  /** The SHA-256 of the list in full. */
  hash: hashSchema,
});

const listingSchema = z.object({
  serial,
  /** The volume's change number at which all of this was true. */
  asOf: countSchema,
  directory: grantSchema,
  entries: z.array(entrySchema),
  /** The node of each entry that has one. */
  nodes: z.array(grantSchema),
  /** The entries are only what differs from the request's `since`. */
  partial: z.boolean(),
  /** Pass it as `cursor` for the next page. Missing on the last. */
  cursor: z.string().optional(),
});
export type Listing = z.infer<typeof listingSchema>;

/** The sizes of a volume's files, added up, as of a change number. */
const usageSchema = z.object({ asOf: countSchema, usedBytes: countSchema, quotaBytes: countSchema.optional() });
export type Usage = z.infer<typeof usageSchema>;

/** What a client may ask of the server. A node that does not exist gives `ESTALE`, and a missing right `EACCES`. */
export const serverService = {
  ...volumeService,

  /** The first call of a session, and again when the priority table changes. Other calls need not wait for it. */
  configure: {
    request: z.object({
      minimumShares: z.array(z.number().min(0).max(1)).max(16),
      sendPeriodMs: z.number().min(1).max(1000),
      shortFirst: z.boolean(),
      callbackPriority: priority,
      pullPriority: priority,
    }),
    reply: nothing,
  },

  /** Extends the session by `LEASE_MS`. */
  renew: {
    request: z.object({
      /** No update below this will ever be sent again, so the server may forget them, and their uploads. */
      floor: idSchema,
      reading,
      drainedTo,
      stalled: stallSchema.optional(),
    }),
    reply: z.object({
      serial,
      totalBytes: countSchema,
      freeBytes: countSchema,
      usage: usageSchema,
      /** `reading` has versions and is on the server's disk, and a `goodbye` can keep them. */
      isKept: z.boolean().optional(),
    }),
  },

  /** Ends the session, with its promises and locks. Marks stay if `unsent`. */
  goodbye: { request: z.object({ unsent: z.boolean(), reading: reading.optional(), drainedTo }), reply: nothing },

  /** Gets promises on nodes, and the attributes of those that differ from the client's. */
  validate: {
    request: z.object({
      /** Each is the difference from the one before, so that a sorted list compresses well. */
      idSteps: z.array(z.int()).max(MAX_IDS_PER_CALL),
      /** The `change` that the client has for each, likewise as differences. 0 if it has none. */
      changeSteps: z.array(z.int()).max(MAX_IDS_PER_CALL),
      glance,
    }),
    reply: z.object({
      serial,
      asOf: countSchema,
      /** A letter for each node: `u` unchanged and sole, `s` unchanged and shared, `g` gone, `d` denied, `n` see `nodes`. */
      states: z.string().regex(/^[usgdn]*$/),
      nodes: z.array(grantSchema),
    }),
  },

  /** One name. If the directory has at most `listUpTo` entries, all of them come instead, and `partial` is false. */
  lookup: {
    request: z.object({
      directory: idSchema,
      name: nameSchema,
      listUpTo: z.int().min(0).max(MAX_PAGE_ENTRIES),
      /** The reply may grow by about this much, with `contents` or `below`. */
      aheadBytes: z.int().min(0).max(MAX_AHEAD_BYTES).optional(),
    }),
    reply: listingSchema.extend({
      /** All of the file that has the name. */
      contents: contentsSchema.optional(),
      /** Whole listings: of the directory that has the name, of its only entry, and so on. */
      below: z.array(listingSchema).max(MAX_LISTINGS_AHEAD).optional(),
    }),
  },

  /**
   * A page of a directory, in name order. With `since`, a change number at which the client knew all of it, the server
   * may send only the names that have changed since. Pages may be of different `asOf`: the whole is true as of the first.
   */
  list: {
    request: z.object({
      directory: idSchema,
      since: countSchema.optional(),
      cursor: z.string().max(1024).optional(),
      limit: z.int().min(1).max(MAX_PAGE_ENTRIES),
      glance,
    }),
    reply: listingSchema,
  },

  /** The latest contents of a file, pulled from their writer if need be, with their first `length` bytes. */
  fetch: {
    request: z.object({
      node: idSchema,
      /** If this is still the version, no contents are sent. */
      have: idSchema,
      length: z.int().min(0).max(MAX_TRANSFER_BYTES),
    }),
    reply: z.object({ serial, grant: grantSchema, contents: contentsSchema.optional() }),
  },

  /** A range of one version of a file, current or not. `ESTALE` if it has been reclaimed, `EIO` if it is damaged. */
  read: {
    request: z.object({
      node: idSchema,
      version: idSchema,
      offset: sizeSchema,
      /** At most `MAX_TRANSFER_BYTES` with data. */
      length: z.int().min(1).max(MAX_SPAN_BYTES),
      data: z.boolean(),
      /** The replies for one version take turns with others, which so do not wait for all that was read ahead. */
      inTurns: z.boolean().optional(),
    }),
    reply: contentsSchema,
  },

  /**
   * Chunks of a file's `unsent` version, while it is being uploaded. Positions count the bytes that have come as data, in the order of
   * their arrival. The reply has the chunks that begin in that span, and waits until it has arrived or the upload has ended.
   */
  relay: {
    request: z.object({
      node: idSchema,
      version: idSchema,
      position: sizeSchema,
      length: z.int().min(1).max(MAX_TRANSFER_BYTES),
    }),
    /** The chunks may lie apart, and `end` is where the span ends in the file. `isLast`: no later position has anything. */
    reply: contentsSchema.omit({ offset: true }).extend({ end: sizeSchema, isLast: z.boolean() }),
  },

  /** The list that `read` would give, abridged for a client that has a similar one. */
  compare: {
    request: z.object({
      node: idSchema,
      version: idSchema,
      offset: sizeSchema,
      length: z.int().min(1).max(MAX_SPAN_BYTES),
      /** The names of the client's phrases, end to end. */
      known: bufferSchema.refine(({ length }) => length <= MAX_PHRASES * PHRASE_NAME_BYTES, "too many phrases"),
      /** If the other phrases are longer than this, nothing is sent. */
      maxListBytes: countSchema.optional(),
    }),
    reply: z.object({ abridged: abridgedSchema.optional() }),
  },

  /**
   * The user's rights in a directory of one of this volume's snapshots, or with `everywhere` in all of it. They hold until
   * `restricted`.
   */
  snapshotRights: {
    request: z.object({ snapshot: countSchema, directory: idSchema }),
    reply: z.object({ rights: rightsSchema, everywhere: z.boolean() }),
  },

  /**
   * Part of a version that a later `store` will commit. Parts may come in any order, twice, and cut differently the second
   * time. The reply means that the part is on disk. `ENODATA` if a piece relies on contents that are not to be had.
   */
  put: {
    request: z.object({
      node: idSchema,
      version: idSchema,
      offset: sizeSchema,
      pieces: z.array(partPieceSchema).max(4096),
      /** The writer has read the bytes that its references stand for, so the server checks its own copy of them. */
      inHand: z.boolean().optional(),
    }),
    reply: nothing,
  },

  /** The ranges, as start and exclusive end, that earlier `put`s of a version left on the server. */
  uploaded: {
    request: z.object({ version: idSchema }),
    reply: z.object({ ranges: z.array(z.tuple([sizeSchema, sizeSchema])) }),
  },

  /** Drops the parts of a version that will never be committed, without waiting for the floor to pass it. */
  abandon: { request: z.object({ version: idSchema }), reply: nothing },

  /**
   * Commits updates, in order. The reply means that they are on disk, and describes all that they touched as it now is,
   * also for updates that had been committed before. The sender's own promises are not broken by its updates.
   */
  commit: {
    request: z.object({
      /** Counts this session's batches, from 1. */
      batch: countSchema,
      /** Batches that must be handled first. */
      after: z.array(countSchema).max(256),
      invalidations,
      /** None if the batch only gives up its place in the order. */
      updates: z.array(updateSchema).max(MAX_BATCH_UPDATES),
      /** Updates, each with an earlier one. It is refused with `EAGAIN` unless that has committed. */
      needs: z
        .array(z.tuple([idSchema, idSchema]))
        .max(MAX_BATCH_NEEDS)
        .optional(),
      /** Answer only when every reachable client has been called back. */
      strict: z.boolean(),
    }),
    reply: z.object({
      serial,
      asOf: countSchema,
      usage: usageSchema,
      outcomes: z.array(outcomeSchema),
      nodes: z.array(grantSchema),
      gone: z.array(idSchema),
      directories: z.array(
        z.object({
          id: idSchema,
          /** Its `change` before the batch: a listing that was whole then is whole again with `entries`. */
          before: countSchema,
          entries: z.array(entrySchema),
        }),
      ),
    }),
  },

  /** Forward invalidation: marks nodes dirty and calls back those who cache them. Handled in the order of `number`. */
  invalidate: {
    request: z.object({
      /** Counts this session's invalidations, from 1. */
      number: countSchema,
      marks,
      /** Set once a session: every update that was in the log when it began has now been marked. */
      caughtUp: z.boolean(),
      /** With `caughtUp`: the locks that programs hold. They are put in place before anyone else's are judged. */
      locks: heldLocks.max(MAX_IDS_PER_CALL).optional(),
      /** Answer only when every reachable client has been called back. */
      strict: z.boolean(),
    }),
    reply: nothing,
  },

  /**
   * Replaces all of this device's locks on a file, or changes nothing if they collide with another device's. Success
   * pulls the file's contents as `fetch` does, if the set has grown.
   */
  lock: {
    request: z.object({
      node: idSchema,
      locks: locksSchema,
      invalidations,
      /** `test` changes nothing. `wait` holds back a refusal until the file's locks change, or for some seconds. */
      how: z.enum(["try", "wait", "test"]),
      /** More calls are likely to follow. */
      borrow: z.boolean().optional(),
    }),
    reply: z.object({
      serial,
      collision: lockSchema.optional(),
      grant: grantSchema.optional(),
      /** The device counts as having such a lock on the whole file until it next replaces its set. */
      lent: lockKindSchema.optional(),
    }),
  },

  /** While a directory is `lent`, this device is sent `askNames` before another's exclusive create in it is applied. */
  borrowNames: {
    request: z.object({ directory: idSchema, others: otherLoans }),
    /** `alsoLent` are among `others`. */
    reply: z.object({ serial, lent: z.boolean(), alsoLent: otherLoans }),
  },

  /** Ends such a loan, once the creates that relied on it are committed. */
  returnNames: { request: z.object({ directory: idSchema, others: otherLoans, invalidations }), reply: nothing },

  /** Fixes the sharing status of a node, or of a tree, or with `auto` leaves it to the server. */
  share: {
    request: z.object({ node: idSchema, status: z.enum(["shared", "unshared", "auto"]), recursive: z.boolean() }),
    reply: z.object({ changed: countSchema, promise: promiseKindSchema }),
  },

  /**
   * Makes a file group, in place of any of that name, and gives each member its identifier as an attribute. A file is in
   * one group at most, and one that replaces a member by rename takes its place.
   */
  makeGroup: { request: z.object({ name: groupNameSchema, members: ids.min(1) }), reply: z.object({ id: idSchema }) },

  /** `ENOENT` if there is none of that name. */
  removeGroup: { request: z.object({ name: groupNameSchema }), reply: nothing },

  /** The members that a group still has, in order, and none if it is gone. With `paths`, their paths in the volume too. */
  group: {
    request: z.object({ id: idSchema, paths: z.boolean().optional() }),
    reply: z.object({ members: ids, paths: z.array(z.string()).optional() }),
  },

  /** The groups whose names follow `after`, a page at a time. `next` is the next `after`. */
  groups: {
    request: z.object({ after: z.string().max(MAX_NAME_BYTES) }),
    reply: z.object({
      groups: z.array(z.object({ id: idSchema, name: groupNameSchema, members: countSchema })),
      next: z.string().optional(),
    }),
  },

  /** Nodes that carry a conflict mark, a page at a time, with their paths in the volume. `next` is the next `after`. */
  conflicts: {
    request: z.object({ after: idSchema }),
    reply: z.object({
      conflicts: z.array(z.object({ node: attributesSchema, path: z.string() })),
      next: idSchema.optional(),
    }),
  },
} as const satisfies Service;

/** What the server may ask of a client. */
export const clientService = {
  /** Breaks promises. The reply means that no program can see the old state any longer. */
  callback: { request: z.object({ serial, nodes: ids }), reply: nothing },

  /**
   * The pull for unshared nodes: turns sole promises into shared ones, and asks what the log holds for them. Answered at
   * once. The client's locks on them become the server's. It gives up those in `unused`, which only a guess had fetched.
   */
  recall: {
    request: z.object({ serial, nodes: ids }),
    reply: z.object({ invalidations, marks, locks: heldLocks, unused: ids.optional() }),
  },

  /**
   * The pull for dirty nodes: the client raises their updates above its backlog, and answers when these are committed.
   * Without `contents` it leaves out stores, and gives a mark with `unsent` for each file that still has one. Marks that
   * the server had when it asked are replaced by those in the reply. With `name`, the updates to that name in those
   * directories are enough.
   */
  pull: {
    request: z.object({ nodes: ids, contents: z.boolean(), name: nameSchema.optional() }),
    reply: z.object({ invalidations, marks }),
  },

  /** Another device wants to lock a file that is `lent`. The client follows its reply with a `lock` call. */
  returnLocks: { request: z.object({ node: idSchema }), reply: nothing },

  /** Another device wants these names, in directories that are `lent`. The client answers at once, and stops using the loans. */
  askNames: {
    request: z.object({ places: z.array(z.tuple([idSchema, nameSchema])).max(MAX_BATCH_UPDATES) }),
    reply: z.object({ invalidations, areTaken: z.array(z.boolean()).max(MAX_BATCH_UPDATES) }),
  },

  /** The user may have lost `r` or `l` somewhere. The reply means that no program relies on an earlier `snapshotRights`. */
  restricted: { request: nothing, reply: nothing },

  /** The volume has a new quota. */
  usage: { request: usageSchema, reply: nothing },
} as const satisfies Service;

export type ServerService = typeof serverService;
export type ClientService = typeof clientService;
