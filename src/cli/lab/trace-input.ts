/** What `replay` and `tune` share: the trace, and the options that change it. */
import { statSync } from "node:fs";
import { checkDuration } from "../../lab/replay/limits.js";
import { closeTrace, loadTrace, type Trace } from "../../lab/traces/index.js";
import { formatBytes } from "../../platform/units.js";
import { SetupError } from "../../protocol/errors.js";
import { warn } from "../output.js";
import type { LabOptions, LabRun } from "./outcome.js";

export interface TraceOptions extends LabOptions {
  readonly timeScale: number;
  readonly maxFileSize?: number;
  readonly config?: string;
}

function identityOf(path: string): string | undefined {
  try {
    const { dev, ino } = statSync(path, { bigint: true });
    return `${dev}:${ino}`;
  } catch {
    return undefined;
  }
}

/** A trace may be hours of work that cannot be recorded again. */
export function checkNotOverwritten(trace: string, outputs: readonly (string | undefined)[]): void {
  const identity = identityOf(trace);
  const same = outputs.find((output) => identity && output !== undefined && identityOf(output) === identity);
  if (same !== undefined) throw new SetupError(`${same} is the trace itself; name another file to write`);
}

export async function withTrace<T>(
  path: string,
  options: TraceOptions,
  run: LabRun,
  use: (trace: Trace) => Promise<T>,
): Promise<T> {
  const trace = await loadTrace(path, {
    maxFileBytes: options.maxFileSize,
    signal: run.testbed.signal,
    onBytes: (bytes) => run.progress(`reading the trace: ${formatBytes(bytes)}`),
  });
  try {
    for (const warning of trace.warnings) warn(`${path}: ${warning}`);
    checkDuration(trace, options.timeScale);
    return await use(trace);
  } finally {
    closeTrace(trace);
  }
}
