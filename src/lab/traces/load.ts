import { codeOf, SetupError } from "../../protocol/errors.js";
import { TraceError } from "./event.js";
import { isNative, NativeReader } from "./native.js";
import { eachLine, openText, type Peeked } from "./text.js";
import { type Trace, TraceBuilder } from "./trace.js";

export interface LoadOptions {
  /** Files that ever grow larger are left out, with every call on them. */
  readonly maxFileBytes?: number;
  readonly signal?: AbortSignal;
  /** Hears how much of the file has been read. */
  readonly onBytes?: (bytes: number) => void;
}

async function read({ head, all }: Peeked<string>, builder: TraceBuilder): Promise<Trace> {
  if (isNative(head)) {
    const reader = new NativeReader(builder);
    await eachLine(all, (text, line) => reader.read(text, line));
    return builder.finish("MFS", reader.description);
  }
  throw new TraceError(undefined, "this is not a trace");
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
    const trace = await read(await openText(path, signal, options.onBytes ?? (() => {})), builder);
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
