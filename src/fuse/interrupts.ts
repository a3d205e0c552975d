/**
 * The kernel reports every signal that a waiting program catches, and does not restart a call that fails with `EINTR`.
 * Programs do not expect that of `stat` or `open`, and get signals all the time, from a child, a progress timer or a
 * language runtime. So those leave a request running, as they would on a local disk, and any other ends it.
 */
import { readFileSync } from "node:fs";
import { constants } from "node:os";
import { Opcode } from "./abi.js";
import type { Request } from "./request.js";

const { SIGALRM, SIGCHLD, SIGCONT, SIGIO, SIGPROF, SIGURG, SIGVTALRM, SIGWINCH } = constants.signals;
const ROUTINE = [SIGALRM, SIGCHLD, SIGCONT, SIGIO, SIGPROF, SIGURG, SIGVTALRM, SIGWINCH].reduce(
  (mask, signal) => mask | (1n << BigInt(signal - 1)),
  0n,
);
/** The kernel reports only a request's first signal, so later ones are looked for. */
const RECHECK_MS = 100;

/** `status` is a thread's file of that name in `/proc`. A fatal signal shows there as `SIGKILL`. */
export function hasOnlyRoutineSignals(status: string): boolean {
  const mask = (field: string): bigint =>
    BigInt(`0x${new RegExp(`^${field}:\\s*([0-9a-f]+)`, "m").exec(status)?.[1] ?? 0}`);
  const pending = (mask("SigPnd") | mask("ShdPnd")) & ~mask("SigBlk");
  return pending !== 0n && (pending & ~ROUTINE) === 0n;
}

function statusOf(thread: number): string {
  try {
    return readFileSync(`/proc/${thread}/status`, "latin1");
  } catch {
    return "";
  }
}

export function interrupt(request: Request): void {
  if (request.isAnswered) return;
  // A wait for a lock ends at any signal, and the kernel does restart that.
  if (request.opcode === Opcode.setlkw || !hasOnlyRoutineSignals(statusOf(request.thread))) request.interrupt();
  else setTimeout(interrupt, RECHECK_MS, request).unref();
}
