/**
 * A file's bytes are in memory twice: in the mount's pages, and in those of the cache's own file. When a large file is copied
 * in or out, nobody uses the first set again, yet getting it costs time and pushes out other programs' pages. So the pages
 * behind a long sequential run are dropped, the first time only: what is read again stays.
 */
import { SequentialRun } from "../platform/sequential-run.js";
import type { KernelNode } from "./nodes.js";
import type { Notifier } from "./notifier.js";

/** This much of a file's start always stays, and this much behind the run's end. */
const KEPT_START_BYTES = 16 * 1024 * 1024;
const KEPT_BEHIND_BYTES = 4 * 1024 * 1024;
const DROP_BYTES = 4 * 1024 * 1024;

export interface Stream {
  readonly run: SequentialRun;
  /** Nothing before this is dropped again. */
  droppedUpTo: number;
  dropping: Promise<void> | undefined;
}

/** After a read or a write that went through the node's pages. */
export function dropBehind(notifier: Notifier, node: KernelNode, start: number, end: number): void {
  // A drop voids an answer about the size that is on its way, and with a wrong size a read would end early.
  if (start < KEPT_START_BYTES || node.sizeIsSuspect) return;
  node.stream ??= { run: new SequentialRun(), droppedUpTo: 0, dropping: undefined };
  const { stream } = node;
  stream.run.add(start, end);
  const [from, to] = [Math.max(stream.run.start, stream.droppedUpTo), stream.run.end - KEPT_BEHIND_BYTES];
  if (to - from < DROP_BYTES || stream.dropping !== undefined) return;
  stream.droppedUpTo = to;
  stream.dropping = notifier.dropRange(node.nodeId, from, to).then(() => {
    stream.dropping = undefined;
  });
}
