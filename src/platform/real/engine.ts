import { getHeapStatistics, setFlagsFromString } from "node:v8";

/** Above the 32 MB of dead buffers at which V8 runs a cheap collection of the young generation. */
const ALLOWANCE_BYTES = 48 * 1024 * 1024;
const CHECK_MS = 2000;

/** A sixth of V8's default. Compiling a new process's hot code otherwise takes a fifth of its first seconds. */
const INLINED_BYTECODE_BYTES = 150;

/** Sets V8 up for a client or a server. It affects the whole process, so commands call it, and the library does not. */
export function tuneEngine(): void {
  setFlagsFromString(`--max-inlined-bytecode-size-cumulative=${INLINED_BYTECODE_BYTES}`);
  steadyHeap();
}

/**
 * V8 collects the whole heap when it has grown by a factor, and counts buffers as growth. A small heap is then collected for
 * every few megabytes transferred, and a large one is let grow to four times its size. This keeps the allowance fixed instead.
 */
function steadyHeap(): void {
  let percent = 0;
  const adjust = (): void => {
    const wanted = Math.max(25, Math.round((4 * ALLOWANCE_BYTES) / getHeapStatistics().used_heap_size) * 25);
    if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${wanted}`);
    percent = wanted;
  };
  adjust();
  setInterval(adjust, CHECK_MS).unref();
}
