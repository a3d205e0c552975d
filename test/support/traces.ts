import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { type Measures, replayOnTestbed } from "../../src/lab/replay/index.js";
import { runTestbed } from "../../src/lab/testbed/index.js";
import type { Call, TraceEvent } from "../../src/lab/traces/event.js";
import { closeTrace, type LoadOptions, loadTrace, type Trace } from "../../src/lab/traces/index.js";
import { callLine, headerLine } from "../../src/lab/traces/native.js";
import { readSpool } from "../../src/lab/traces/spool.js";

/** Removed when the test ends. */
export function scratchFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), "mfs-traces-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function traceFile(contents: string | Buffer | readonly Call[]): string {
  const path = join(scratchFolder(), "trace");
  const isText = typeof contents === "string" || Buffer.isBuffer(contents);
  writeFileSync(path, isText ? contents : headerLine("a test") + contents.map(callLine).join(""));
  return path;
}

/** Closed when the test ends. */
export async function traceAt(path: string, options?: LoadOptions): Promise<Trace> {
  const trace = await loadTrace(path, options);
  onTestFinished(() => closeTrace(trace));
  return trace;
}

export function traceOf(contents: Parameters<typeof traceFile>[0], options?: LoadOptions): Promise<Trace> {
  return traceAt(traceFile(contents), options);
}

export function eventsOf(trace: Trace): TraceEvent[] {
  return [...readSpool(trace.spool)];
}

export function simulate(trace: Trace, options?: Parameters<typeof replayOnTestbed>[2]): Promise<Measures> {
  return runTestbed({ kind: "simulated", seed: 1 }, (testbed) => replayOnTestbed(testbed, trace, options));
}
