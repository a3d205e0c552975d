import { readBounded } from "../real/read-bounded.js";
import { formatBytes } from "../units.js";
import { type LinkSpec, parseLinkSpec } from "./spec.js";
import { MAX_TRACE_BYTES } from "./trace.js";

function readTrace(path: string): string {
  const contents = readBounded(path, MAX_TRACE_BYTES);
  if (contents.length <= MAX_TRACE_BYTES) return contents.toString();
  throw Object.assign(new Error("too large"), { code: `a trace has at most ${formatBytes(MAX_TRACE_BYTES)}` });
}

/** Parses a SPEC, and reads the trace files that it names from this machine's disk. */
export function readLinkSpec(text: string): LinkSpec {
  return parseLinkSpec(text, readTrace);
}
