/** What every reader gives: one call that a program made, and how it ended. docs/traces.md describes each field. */
import { createHash } from "node:crypto";
import { z } from "zod";
import { ERRNO_CODES, SetupError } from "../../protocol/errors.js";
import { MAX_FILE_BYTES, MAX_NAME_BYTES } from "../../protocol/limits.js";

export const MAX_PATH_BYTES = 3000;
export const MAX_CALL_BYTES = 2 ** 30;
export const MAX_TIME_MS = 366 * 86_400_000;
const HASH_DIGITS = 16;

/** Whether `path` stays below the root, and fits any Linux file system. The root itself is "". */
export function isTracePath(path: string): boolean {
  if (path === "") return true;
  if (Buffer.byteLength(path) > MAX_PATH_BYTES || /(^|\/)\.{0,2}(\/|$)|\0|\p{Surrogate}/u.test(path)) return false;
  return (
    path.length * 3 <= MAX_NAME_BYTES || path.split("/").every((name) => Buffer.byteLength(name) <= MAX_NAME_BYTES)
  );
}

/** Shortens a name that has too many bytes, and keeps it apart from others. */
export function fitName(name: string): string {
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  const start = [...name].slice(0, Math.floor((MAX_NAME_BYTES - HASH_DIGITS - 1) / 4)).join("");
  return `${start}~${createHash("sha256").update(name).digest("hex").slice(0, HASH_DIGITS)}`;
}

const PATH_RULE = `write a relative path of at most ${MAX_PATH_BYTES} bytes, with no name that is empty, ".", ".." or over ${MAX_NAME_BYTES} bytes`;
const anyPath = z.string().refine(isTracePath, PATH_RULE);
const path = anyPath.min(1);
const handle = z.int().min(0);
const size = z.int().min(0).max(MAX_FILE_BYTES);
const length = z.int().min(0).max(MAX_CALL_BYTES);
const milliseconds = z.number().min(0).max(MAX_TIME_MS);
const type = z.enum(["file", "directory"]);

const common = z.strictObject({
  timeMs: milliseconds.optional(),
  durationMs: milliseconds.optional(),
  process: z.string().max(300).optional(),
  error: z.enum(ERRNO_CODES).optional(),
});

export const eventSchema = z.discriminatedUnion("op", [
  common.extend({
    op: z.literal("open"),
    path: anyPath,
    handle,
    write: z.boolean().optional(),
    create: z.enum(["new", "maybe"]).optional(),
    truncate: z.boolean().optional(),
    type: type.optional(),
    size: size.optional(),
  }),
  common.extend({ op: z.literal("read"), handle, offset: size, length, count: length.optional() }),
  common.extend({ op: z.literal("write"), handle, offset: size.optional(), length }),
  common.extend({ op: z.literal("truncate"), handle, size }),
  common.extend({ op: z.literal("fstat"), handle, size: size.optional() }),
  common.extend({ op: z.literal("sync"), handle }),
  common.extend({ op: z.literal("close"), handle }),
  common.extend({ op: z.literal("stat"), path: anyPath, type: type.optional(), size: size.optional() }),
  common.extend({
    op: z.literal("list"),
    path: anyPath,
    pattern: z.string().max(MAX_NAME_BYTES).optional(),
    count: size.optional(),
  }),
  common.extend({ op: z.literal("touch"), path: anyPath }),
  common.extend({ op: z.literal("mkdir"), path }),
  common.extend({ op: z.literal("delete"), path, type: type.optional() }),
  common.extend({ op: z.literal("delete-tree"), path }),
  common.extend({ op: z.literal("rename"), path, to: path }),
  common.extend({ op: z.literal("outside"), path, type: type.optional(), size: size.optional() }),
]);

export type Call = z.infer<typeof eventSchema>;
export type Operation = Call["op"];
export type EntryType = z.infer<typeof type>;
/** A call, with the line of the file that it came from. */
export type TraceEvent = Call & { readonly line: number };
export type CallOf<Op extends Operation> = Extract<Call, { op: Op }>;
export type EventOf<Op extends Operation> = Extract<TraceEvent, { op: Op }>;

/** Where a reader puts what it finds. */
export interface EventSink {
  add(event: TraceEvent): void;
  /** Counts a row that is not replayed. */
  skip(reason: string): void;
  /** Something that makes the replay less faithful. It is reported once. */
  warn(message: string): void;
}

/** A fault in a trace. Whoever knows the file's name puts it in front. */
export class TraceError extends SetupError {
  constructor(line: number | undefined, message: string) {
    super(line === undefined ? message : `line ${line}: ${message}`);
  }
}

/** Someone else's text, short and in quotes, for a message. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 60 ? `${text.slice(0, 60)}...` : text);
}

export function parentOf(path: string): string {
  return path.slice(0, Math.max(0, path.lastIndexOf("/")));
}

export function joinPath(directory: string, name: string): string {
  return directory === "" ? name : `${directory}/${name}`;
}
