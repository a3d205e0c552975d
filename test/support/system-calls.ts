/** Calls that programs make on files and that Node does not offer. Failures throw an error with an errno `code`. */
import { getSystemErrorName } from "node:util";
import koffi from "koffi";

const libc = koffi.load(null);
const native = {
  setxattr: libc.func("int setxattr(const char *, const char *, void *, size_t, int)"),
  getxattr: libc.func("long getxattr(const char *, const char *, void *, size_t)"),
  listxattr: libc.func("long listxattr(const char *, void *, size_t)"),
  removexattr: libc.func("int removexattr(const char *, const char *)"),
  renameat2: libc.func("int renameat2(int, const char *, int, const char *, unsigned int)"),
  flock: libc.func("int flock(int, int)"),
  fcntl: libc.func("int fcntl(int, int, ...)"),
  dup: libc.func("int dup(int)"),
  mmap: libc.func("intptr_t mmap(void *, size_t, int, int, int, long)"),
  munmap: libc.func("int munmap(intptr_t, size_t)"),
  copyIn: libc.func("void *memcpy(intptr_t, void *, size_t)"),
  copyOut: libc.func("void *memcpy(void *, intptr_t, size_t)"),
};
const AT_FDCWD = -100;
const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const F_SETLK = 6;
const F_OFD_GETLK = 36;
const LOCK_TYPES = ["read", "write", "unlock"] as const;

export const XATTR_CREATE = 1;
export const XATTR_REPLACE = 2;
export const RENAME_NOREPLACE = 1;
export const RENAME_EXCHANGE = 2;
export const LOCK_EX = 2;
export const LOCK_UN = 8;

function checked(result: number): number {
  if (result !== -1) return result;
  const code = getSystemErrorName(-koffi.errno());
  throw Object.assign(new Error(code), { code });
}

export function setXattr(path: string, name: string, value: string, flags = 0): void {
  checked(native.setxattr(path, name, Buffer.from(value), Buffer.byteLength(value), flags));
}

export function getXattr(path: string, name: string, room = checked(native.getxattr(path, name, null, 0))): string {
  const value = Buffer.alloc(room);
  return value.toString("utf8", 0, checked(native.getxattr(path, name, value, room)));
}

export function listXattrs(path: string): string[] {
  const names = Buffer.alloc(checked(native.listxattr(path, null, 0)));
  checked(native.listxattr(path, names, names.length));
  return names.toString().split("\0").slice(0, -1).sort();
}

export function removeXattr(path: string, name: string): void {
  checked(native.removexattr(path, name));
}

export function renameWith(from: string, to: string, flags: number): void {
  checked(native.renameat2(AT_FDCWD, from, AT_FDCWD, to, flags));
}

export function dup(fd: number): number {
  return checked(native.dup(fd));
}

export function flock(fd: number, operation: number): void {
  checked(native.flock(fd, operation));
}

function wholeFileLock(command: number, fd: number, type: (typeof LOCK_TYPES)[number]) {
  const lock = Buffer.alloc(32);
  lock.writeInt16LE(LOCK_TYPES.indexOf(type));
  checked(native.fcntl(fd, command, "void *", lock));
  return LOCK_TYPES[lock.readInt16LE()];
}

/** An `fcntl` lock of this process. */
export function lockRecords(fd: number, type: "read" | "write"): void {
  wholeFileLock(F_SETLK, fd, type);
}

/** The type of an `fcntl` lock that anyone holds, this process included. */
export function recordLockOn(fd: number) {
  return wholeFileLock(F_OFD_GETLK, fd, "write");
}

/** A shared, writable mapping. */
export function map(fd: number, bytes: number) {
  const address = checked(native.mmap(null, bytes, PROT_READ_WRITE, MAP_SHARED, fd, 0));
  return {
    write(offset: number, text: string): void {
      native.copyIn(address + offset, Buffer.from(text), text.length);
    },
    read(offset: number, count: number): string {
      const data = Buffer.alloc(count);
      native.copyOut(data, address + offset, count);
      return data.toString();
    },
    unmap(): void {
      checked(native.munmap(address, bytes));
    },
  };
}
