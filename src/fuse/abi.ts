/** Numbers from the kernel's `linux/fuse.h`. Structures are little-endian, as every supported machine is. */

export const MAJOR_VERSION = 7;
export const MINOR_VERSION = 38;
/** Linux 3.15. Every structure that is used here has had its size since then. */
export const OLDEST_MINOR_VERSION = 23;

export const ROOT_NODE_ID = 1;
export const IN_HEADER_BYTES = 40;
export const OUT_HEADER_BYTES = 16;

/** The most file data in one request or reply. Copying this much holds the event loop for well under a millisecond. */
export const MAX_IO_BYTES = 512 * 1024;
/** The kernel wants room for a whole write and its headers in every read of the device. */
export const REQUEST_BUFFER_BYTES = MAX_IO_BYTES + 4096;
export const READ_AHEAD_BYTES = 128 * 1024;
export const SMALLEST_PAGE_BYTES = 4096;

export const Opcode = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  setattr: 4,
  readlink: 5,
  symlink: 6,
  mknod: 8,
  mkdir: 9,
  unlink: 10,
  rmdir: 11,
  rename: 12,
  link: 13,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  setxattr: 21,
  getxattr: 22,
  listxattr: 23,
  removexattr: 24,
  flush: 25,
  init: 26,
  opendir: 27,
  readdir: 28,
  releasedir: 29,
  fsyncdir: 30,
  getlk: 31,
  setlk: 32,
  setlkw: 33,
  create: 35,
  interrupt: 36,
  destroy: 38,
  batchForget: 42,
  fallocate: 43,
  readdirplus: 44,
  rename2: 45,
  copyFileRange: 47,
} as const;

export const InitFlag = {
  asyncRead: 1 << 0,
  posixLocks: 1 << 1,
  atomicTruncate: 1 << 3,
  bigWrites: 1 << 5,
  flockLocks: 1 << 10,
  readdirplus: 1 << 13,
  parallelDirectoryOperations: 1 << 18,
  maxPages: 1 << 22,
  cacheSymlinks: 1 << 23,
  killPrivilegesV2: 1 << 28,
  extended: 1 << 30,
} as const;
/** In the second word of flags. */
export const INIT_HAS_EXPIRE_ONLY = 1 << 3;

export const SetattrFlag = {
  mode: 1 << 0,
  uid: 1 << 1,
  gid: 1 << 2,
  size: 1 << 3,
  atime: 1 << 4,
  mtime: 1 << 5,
  handle: 1 << 6,
  atimeNow: 1 << 7,
  mtimeNow: 1 << 8,
  killSetId: 1 << 11,
} as const;

export const OpenReplyFlag = { directIo: 1 << 0, keepCache: 1 << 1, cacheDirectory: 1 << 3, noFlush: 1 << 5 } as const;
export const WriteFlag = { fromCache: 1 << 0, killSetId: 1 << 2 } as const;
export const XattrFlag = { create: 1, replace: 2 } as const;
export const NotifyCode = { invalidateInode: 2, invalidateEntry: 3, store: 4 } as const;

export const OPEN_KILL_SET_ID = 1 << 0;
export const GETATTR_HAS_HANDLE = 1 << 0;
/** Set on a read that goes straight to a program, and never on one that fills the page cache. */
export const READ_HAS_LOCK_OWNER = 1 << 1;
export const LOCK_IS_FLOCK = 1 << 0;
export const RENAME_NO_REPLACE = 1 << 0;
export const ENTRY_EXPIRE_ONLY = 1 << 0;
