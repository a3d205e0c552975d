import { SetupError } from "../protocol/errors.js";
import {
  INIT_HAS_EXPIRE_ONLY,
  InitFlag,
  MAJOR_VERSION,
  MAX_IO_BYTES,
  MINOR_VERSION,
  OLDEST_MINOR_VERSION,
  READ_AHEAD_BYTES,
  SMALLEST_PAGE_BYTES,
} from "./abi.js";
import type { Features } from "./context.js";
import { Reply } from "./reply.js";
import type { Request } from "./request.js";

/** Read-ahead and `RELEASE` share this allowance, so it is far more than reads that wait for the network will use. */
const MAX_BACKGROUND_REQUESTS = 4096;
/** Beyond this many the kernel stops reading ahead. */
const CONGESTION_THRESHOLD = 256;
const TIME_GRANULARITY_NS = 1;

/**
 * With `killPrivilegesV2` the kernel remembers that a file has no capabilities, instead of asking before every write.
 * There is no writeback cache: what `write` has returned must be with the cache manager.
 */
const WANTED_FLAGS =
  InitFlag.asyncRead |
  InitFlag.posixLocks |
  InitFlag.atomicTruncate |
  InitFlag.bigWrites |
  InitFlag.flockLocks |
  InitFlag.readdirplus |
  InitFlag.parallelDirectoryOperations |
  InitFlag.maxPages |
  InitFlag.cacheSymlinks |
  InitFlag.killPrivilegesV2;

/** Answers `INIT`, and returns what was agreed. */
export function negotiate(request: Request): Features {
  const major = request.u32(0);
  const minor = request.u32(4);
  if (major !== MAJOR_VERSION || minor < OLDEST_MINOR_VERSION) {
    throw new SetupError(`this kernel speaks FUSE ${major}.${minor}; use Linux 3.15 or later`);
  }
  const readAheadBytes = Math.min(request.u32(8), READ_AHEAD_BYTES);
  const offered = request.u32(12);
  const moreOffered = offered & InitFlag.extended ? request.u32(16) : 0;
  const flags = offered & WANTED_FLAGS;
  const reply = new Reply().u32(MAJOR_VERSION).u32(Math.min(minor, MINOR_VERSION)).u32(readAheadBytes).u32(flags);
  reply.u16(MAX_BACKGROUND_REQUESTS).u16(CONGESTION_THRESHOLD).u32(MAX_IO_BYTES).u32(TIME_GRANULARITY_NS);
  reply.u16(MAX_IO_BYTES / SMALLEST_PAGE_BYTES);
  reply.zeros(34).send(request);
  return {
    expireOnly: (moreOffered & INIT_HAS_EXPIRE_ONLY) !== 0,
    delegatesSetIdClearing: (flags & InitFlag.killPrivilegesV2) !== 0,
  };
}
