import { PerformanceObserver } from "node:perf_hooks";
import { getHeapSpaceStatistics, getHeapStatistics, type HeapSpaceInfo, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { keepFreedMemory, trimNativeHeap } from "./libc.js";

const MB = 1024 * 1024;
/** A sixth of V8's default. Compiling a new process's hot code otherwise takes a fifth of its first seconds. */
const INLINED_BYTECODE_BYTES = 150;
/** Above the 32 MB of dead buffers at which V8 runs a cheap collection of the young generation. */
const ALLOWANCE_BYTES = 48 * MB;
/** The allowance shrinks as the heap nears this size. */
const HEAP_BYTES = 90 * MB;
const MIN_GROWTH_PERCENT = 20;
const TRIM_ABOVE_BYTES = 220 * MB;
const KEPT_FREED_BYTES = 32 * MB;
const CHECK_MS = 1000;
/** The young generation doubles until it has more room than this. It takes twice its room. */
const YOUNG_ROOM_BYTES = 12 * MB;
/** Later versions have dropped these, and would print an error for each. */
const NODE_20_FLAGS = [
  // Each request runs hundreds of functions once, which by default are optimised only after thousands of requests.
  "--ticks-before-optimization=1",
  // An idle process shrinks its heap by three collections, of which the first frees nearly all.
  "--memory-reducer-single-gc",
];

/** Like `tuneEngine`, it affects the whole process. */
export function compileLess(): void {
  setFlagsFromString(`--max-inlined-bytecode-size-cumulative=${INLINED_BYTECODE_BYTES}`);
}

/** Sets V8 up for a client or a server. It affects the whole process, so commands call it, and the library does not. */
export function tuneEngine(): void {
  compileLess();
  // A collection of the young generation takes a few milliseconds. Helpers add their waking, and their waits for a core.
  setFlagsFromString("--no-parallel-scavenge");
  keepFreedMemory(KEPT_FREED_BYTES);
  if (process.versions.node.startsWith("20.")) for (const flag of NODE_20_FLAGS) setFlagsFromString(flag);
  else limitYoungGeneration();
  let current = "";
  const adjust = (): void => {
    const flags = heapFlags();
    if (flags !== current) setFlagsFromString(flags);
    current = flags;
    if (process.memoryUsage.rss() > TRIM_ABOVE_BYTES) trimNativeHeap();
  };
  adjust();
  setInterval(adjust, CHECK_MS).unref();
}

/**
 * V8 sets the heap's next limit when it collects. A start that reads a long log in one step has got a limit by the factor for a
 * small heap, which is five times too high. One collection puts that right.
 */
export function settleHeap(): void {
  if (getHeapStatistics().used_heap_size < HEAP_BYTES) return;
  setFlagsFromString(`${heapFlags()} --expose-gc`);
  const collect: () => void = runInNewContext("gc");
  collect();
}

function youngSpace(): HeapSpaceInfo | undefined {
  return getHeapSpaceStatistics().find((space) => space.space_name === "new_space");
}

/** Node.js 24 lets it take 128 MB, and its limit is fixed at the start. Only the factor by which it grows can still be set. */
function limitYoungGeneration(): void {
  let isLimited = false;
  new PerformanceObserver(() => {
    const { space_used_size = 0, space_available_size = 0 } = youngSpace() ?? {};
    const isLarge = space_used_size + space_available_size > YOUNG_ROOM_BYTES;
    if (isLarge !== isLimited) setFlagsFromString(`--semi-space-growth-factor=${isLarge ? 1 : 2}`);
    isLimited = isLarge;
  }).observe({ type: "gc" });
}

/**
 * V8 collects the whole heap when it has grown by a factor, and counts buffers as growth. A small heap is then collected for
 * every few megabytes transferred, and a large one is let grow to four times its size. This allows a number of bytes instead.
 */
function heapFlags(): string {
  const oldBytes = getHeapStatistics().used_heap_size - (youngSpace()?.space_used_size ?? 0);
  const allowance = Math.min(ALLOWANCE_BYTES, HEAP_BYTES - oldBytes);
  const percent = Math.max(MIN_GROWTH_PERCENT, 10 * Math.round((10 * allowance) / oldBytes));
  return `--heap-growing-percent=${percent}`;
}
