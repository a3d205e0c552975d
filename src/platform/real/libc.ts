/** The system calls that Node does not offer. */
import { getSystemErrorName, promisify } from "node:util";
import koffi from "koffi";
import { systemError } from "../system-error.js";

const LOCK_EX = 2;
const LOCK_NB = 4;

const libc = koffi.load(null);
const flock: (fd: number, operation: number) => number = libc.func("int flock(int, int)");
const syncfsAsync: (fd: number, done: (error: unknown, result: number) => void) => void =
  libc.func("int syncfs(int)").async;
const syncfs = promisify(syncfsAsync);

/** Fills `time` with two 64-bit integers: seconds and nanoseconds. */
export const clockGettime: (clock: number, time: Uint32Array) => number = libc.func("int clock_gettime(int, void *)");

/** Takes an exclusive lock that lasts until `fd` is closed. False if another open file holds one. */
export function tryLock(fd: number, path: string): boolean {
  if (flock(fd, LOCK_EX | LOCK_NB) === 0) return true;
  const code = getSystemErrorName(-koffi.errno());
  if (code === "EAGAIN") return false;
  throw systemError(code, `${code}: cannot lock ${path}`);
}

/** Makes everything durable on the file system that holds `fd`. */
export async function syncFileSystem(fd: number, path: string): Promise<void> {
  if ((await syncfs(fd)) !== 0) throw systemError("EIO", `EIO: the disk that holds ${path} failed to store its data`);
}

/** Gives freed memory back to the system. glibc keeps it otherwise, and other C libraries have no such call. */
export const trimNativeHeap: () => void = (() => {
  try {
    const trim: (pad: number) => number = libc.func("int malloc_trim(size_t)");
    return (): void => void trim(0);
  } catch {
    return (): void => {};
  }
})();

/** Has glibc keep up to `bytes` that were freed, in blocks of any smaller size. Memory that comes anew costs a fault a page. */
export function keepFreedMemory(bytes: number): void {
  const [M_TRIM_THRESHOLD, M_MMAP_THRESHOLD] = [-1, -3];
  try {
    const set: (option: number, value: number) => number = libc.func("int mallopt(int, int)");
    set(M_TRIM_THRESHOLD, bytes);
    set(M_MMAP_THRESHOLD, bytes);
  } catch {
    // Another C library decides for itself.
  }
}
