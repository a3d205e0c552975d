/** The system calls that namespaces and the relay need, and Node lacks. */
import { closeSync, constants, openSync } from "node:fs";
import { getSystemErrorName } from "node:util";
import koffi from "koffi";
import { systemError } from "../../platform/system-error.js";

export const NAMESPACES = "/run/netns";
const CLONE_NEWNET = 0x40000000;
const CLOCK_MONOTONIC = 1;
const TUNSETIFF = 0x400454ca;
/** `IFF_TUN | IFF_NO_PI`: bare IP packets. */
const TUN_FLAGS = 0x1001;
/** A `struct ifreq` is a name and then a union. */
const IFREQ = { bytes: 40, nameBytes: 16 };

const libc = koffi.load(null);
const setns: (fd: number, type: number) => number = libc.func("int setns(int, int)");
const ioctl: (fd: number, request: number, data: Buffer) => number = libc.func("int ioctl(int, unsigned long, void *)");
const timerfdCreate: (clock: number, flags: number) => number = libc.func("int timerfd_create(int, int)");
const timerfdSettime: (fd: number, flags: number, time: BigInt64Array, old: null) => number = libc.func(
  "int timerfd_settime(int, int, void *, void *)",
);

/** These two return -1 where Node's would throw, which costs more than a packet. */
export const read: (fd: number, into: Buffer, count: number) => number = libc.func("long read(int, void *, size_t)");
export const write: (fd: number, from: Buffer, count: number) => number = libc.func("long write(int, void *, size_t)");

function checked(result: number, what: string): number {
  if (result >= 0) return result;
  const code = getSystemErrorName(-koffi.errno());
  throw systemError(code, `${code}: cannot ${what}`);
}

function withOpen<T>(path: string, action: (fd: number) => T): T {
  const fd = openSync(path, "r");
  try {
    return action(fd);
  } finally {
    closeSync(fd);
  }
}

/**
 * Moves this thread into a network namespace until `action` returns, which for an asynchronous one is its first `await`.
 * The sockets, devices and processes that it makes stay there.
 */
export function inNamespace<T>(name: string, action: () => T): T {
  return withOpen("/proc/thread-self/ns/net", (home) => {
    withOpen(`${NAMESPACES}/${name}`, (away) => checked(setns(away, CLONE_NEWNET), `enter ${name}`));
    try {
      return action();
    } finally {
      checked(setns(home, CLONE_NEWNET), `leave ${name}`);
    }
  });
}

/** Makes a TUN device, which lasts as long as its descriptor. */
export function openTun(device: string): number {
  const fd = openSync("/dev/net/tun", constants.O_RDWR | constants.O_NONBLOCK);
  const request = Buffer.alloc(IFREQ.bytes);
  request.write(device, 0, IFREQ.nameBytes - 1);
  request.writeUInt16LE(TUN_FLAGS, IFREQ.nameBytes);
  checked(ioctl(fd, TUNSETIFF, request), `make the TUN device ${device}`);
  return fd;
}

export function openTimer(): number {
  return checked(timerfdCreate(CLOCK_MONOTONIC, constants.O_NONBLOCK), "make a timer");
}

/** The timer becomes readable after `delayMs`, or never. Setting it forgets that it has expired. */
export function setTimer(fd: number, delayMs: number | undefined): void {
  const ns = delayMs === undefined ? 0n : BigInt(Math.max(1, Math.ceil(delayMs * 1e6)));
  const time = BigInt64Array.of(0n, 0n, ns / 1_000_000_000n, ns % 1_000_000_000n);
  checked(timerfdSettime(fd, 0, time, null), "set a timer");
}
