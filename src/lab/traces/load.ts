import { codeOf, SetupError } from "../../protocol/errors.js";
import { DbenchReader, isDbench } from "./dbench.js";
import { TraceError } from "./event.js";
import { isNative, NativeReader } from "./native.js";
import { ProcmonReader } from "./procmon/reader.js";
import { eachRow, isProcmon } from "./procmon/rows.js";
import { eachLine, openText, type Peeked } from "./text.js";
import { type Trace, TraceBuilder } from "./trace.js";

export interface LoadOptions {
  /** Files that ever grow larger are left out, with every call on them. */
  readonly maxFileBytes?: number;
  readonly signal?: AbortSignal;
  /** Hears how much of the file has been read. */
  readonly onBytes?: (bytes: number) => void;
}

async function read(text: Peeked<string>, builder: TraceBuilder): Promise<Trace> {
  if (isNative(text.head)) {
    const reader = new NativeReader(builder);
    await eachLine(text.all, (json, line) => reader.read(json, line));
    return builder.finish("MFS", reader.description);
  }
  if (isProcmon(text.head)) {
    const reader = new ProcmonReader(builder);
    await eachRow(text, (row) => reader.read(row));
    return builder.finish("Process Monitor");
  }
  if (isDbench(text.head)) {
    const reader = new DbenchReader(builder);
    await eachLine(text.all, (words, line) => reader.read(words, line));
    return builder.finish("dbench");
  }
  const cause = text.head.trim() === "" ? "it is empty" : "it is not a trace of a known kind";
  throw new TraceError(
    undefined,
    `${cause}; give a Process Monitor CSV export with its header, a dbench load file, or what "mfs mount --record" wrote`,
  );
}

function explain(path: string, error: unknown): unknown {
  if (error instanceof TraceError) return new SetupError(`${path}: ${error.message}`);
  const code = codeOf(error);
  if (code?.startsWith("Z_"))
    return new SetupError(`${path}: the gzip data is damaged or cut off; copy the file again`);
  return code?.startsWith("E") ? new SetupError(`cannot read the trace ${path} (${code}); check the path`) : error;
}

/**
 * Reads a trace of any known format, once, in memory that depends on its number of names and not on its length. It uses
 * the real disk, so call it before a simulation starts. The caller closes the result.
 */
export async function loadTrace(path: string, options: LoadOptions = {}): Promise<Trace> {
  const builder = new TraceBuilder(options.maxFileBytes);
  const done = new AbortController();
  const signal = AbortSignal.any(options.signal ? [done.signal, options.signal] : [done.signal]);
  try {
    const trace = await read(
      await openText(path, signal, { ...options, warn: (message) => builder.warn(message) }),
      builder,
    );
    if (trace.events > 0) return trace;
    throw new TraceError(undefined, "it has no file operations to replay; record again with file system activity on");
  } catch (error) {
    builder.abandon();
    options.signal?.throwIfAborted();
    throw explain(path, error);
  } finally {
    done.abort();
  }
}
