/** The records of a dump. `docs/administration.md` describes the file. */
import { z } from "zod";
import { attributesSchema, bufferSchema, countSchema, sizeSchema, timeSchema } from "../../protocol/attributes.js";
import { seenSchema } from "../../protocol/handshake.js";
import { idSchema } from "../../protocol/ids.js";
import { MAX_PAGE_ENTRIES } from "../../protocol/limits.js";
import { nameSchema } from "../../protocol/names.js";

export const DUMP_FORMAT = 1;

const nodeSchema = attributesSchema.pick({
  id: true,
  mode: true,
  uid: true,
  gid: true,
  size: true,
  version: true,
  atimeNs: true,
  mtimeNs: true,
  ctimeNs: true,
  rdev: true,
  target: true,
  xattrs: true,
  access: true,
  governor: true,
});
export type DumpedNode = z.infer<typeof nodeSchema>;

export function dumped(node: DumpedNode): DumpedNode {
  return nodeSchema.parse(node);
}

export const recordSchema = z.discriminatedUnion("kind", [
  /** The first. `base` is the dump that this one adds to, and `source` the server and volume. */
  z.object({
    kind: z.literal("head"),
    id: z.string(),
    base: z.string().optional(),
    source: z.string(),
    timeNs: timeSchema,
    quotaBytes: countSchema.optional(),
    /** A state of the volume no earlier than the dump's. A server that has been put back to before it gives out its versions' identifiers again. */
    seen: seenSchema.optional(),
  }),
  z.object({ kind: z.literal("root"), node: nodeSchema }),
  /** The next names, in order, of a directory that has come before. A file with several links comes with each. */
  z.object({
    kind: z.literal("names"),
    directory: idSchema,
    entries: z.array(z.tuple([nameSchema, nodeSchema])).max(MAX_PAGE_ENTRIES),
  }),
  /** Consecutive chunks of a version, packed as on the wire. */
  z.object({
    kind: z.literal("contents"),
    version: idSchema,
    offset: sizeSchema,
    list: bufferSchema,
    data: z.array(bufferSchema),
  }),
  /** The last: the SHA-256 of all that comes before it. */
  z.object({ kind: z.literal("end"), digest: bufferSchema }),
]);
export type DumpRecord = z.infer<typeof recordSchema>;
export type RecordOf<Kind extends DumpRecord["kind"]> = Extract<DumpRecord, { kind: Kind }>;
