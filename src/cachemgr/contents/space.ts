import type { Platform } from "../../platform/platform.js";
import { formatBytes } from "../../platform/units.js";
import { FsError } from "../../protocol/errors.js";
import type { Interruptible } from "../file-system.js";
import type { Store } from "../store/store.js";
import { ignore } from "../waiting.js";
import { DiskFullError } from "./blob-files.js";
import type { CachedVersion, ContentCache } from "./content-cache.js";

/** The cache leaves this much of its disk free, or a sixteenth of a small one. */
const DISK_RESERVE_BYTES = 256 * 1024 * 1024;
/** Other programs use the disk too, and so do the journal and the database. It is measured again after either of these. */
const DISK_CHECK_MS = 1000;
const DISK_CHECK_BYTES = 64 * 1024;
/** The disk is measured anew while freed files leave it, which can call for more to be evicted. */
const MAX_TRIES = 3;
/** The least that a write can take, with its records. */
const BLOCK_BYTES = 4096;
const MAX_DOOMED_BYTES = 256 * 1024 * 1024;

export interface SpacePorts {
  limitBytes(): number;
  /** Whether a version is pinned. */
  keeps(cached: CachedVersion): boolean;
  /** Gives up what is held on a guess and cannot be evicted. */
  shed(): void;
  /** Waits for the log to shrink. False if it will not: nothing is on its way, or the server is silent. */
  drain(caller: Interruptible | undefined): Promise<boolean>;
}

/** Keeps the cache within its size and its disk: by eviction, then by making writers wait, then by `ENOSPC`. */
export class Space {
  #diskLimitBytes = 0;
  #backfillRoomBytes = 0;
  #checkedAtMs = Number.NEGATIVE_INFINITY;
  #askedSinceCheck = 0;

  constructor(
    private readonly platform: Platform,
    private readonly directory: string,
    private readonly store: Store,
    private readonly cache: ContentCache,
    private readonly ports: SpacePorts,
  ) {}

  get limitBytes(): number {
    this.#measure();
    return Math.min(this.ports.limitBytes(), this.#diskLimitBytes);
  }

  /** The most to fetch ahead of one place in a file, so that what several readers have coming fits until it is read. */
  get leadBytes(): number {
    return this.limitBytes / 8;
  }

  /** Whether `bytes` more fit, after evicting what can be. */
  fits(bytes: number, forGuess = false): boolean {
    if (bytes > 0) this.#askedSinceCheck += bytes + BLOCK_BYTES;
    const limit = this.limitBytes;
    const slackBytes = Math.min(limit / 32, MAX_DOOMED_BYTES / 8);
    if (this.cache.usedBytes + bytes > limit) this.cache.evict(limit - bytes - slackBytes, this.ports.keeps, forGuess);
    if (this.cache.usedBytes + bytes > limit && !forGuess) this.ports.shed();
    if (this.cache.doomedBytes > Math.min(limit / 8, MAX_DOOMED_BYTES)) this.store.checkpointSoon();
    const used = this.cache.usedBytes + bytes;
    return used <= limit && used + this.cache.doomedBytes <= this.#diskLimitBytes;
  }

  /** A backfill has its room in the cache, but other programs may have taken it on the disk. It leaves half of the reserve. */
  fitsBackfill(bytes: number): boolean {
    this.#askedSinceCheck += bytes + BLOCK_BYTES;
    this.#measure();
    return bytes <= this.#backfillRoomBytes;
  }

  /** As `fits`, but waits for freed files to leave the disk. */
  async makeRoom(bytes: number): Promise<boolean> {
    for (let tries = 0; !this.fits(bytes); tries++) {
      if (tries >= MAX_TRIES || this.cache.doomedBytes === 0 || this.cache.usedBytes + bytes > this.limitBytes)
        return false;
      await this.store.checkpoint();
    }
    return true;
  }

  /** Another program can fill the disk at any moment. If it has, `write` runs again, and finds the cache's limit lower. */
  async retrying(write: () => Promise<void>): Promise<void> {
    try {
      await write();
    } catch (error) {
      if (!(error instanceof DiskFullError)) throw error;
      await this.recover();
      await write();
    }
  }

  /** The disk has refused a write. */
  async recover(): Promise<void> {
    this.#checkedAtMs = Number.NEGATIVE_INFINITY;
    this.fits(0);
    // If this fails, so does the write that follows, and says why.
    await this.store.checkpoint().catch(ignore);
  }

  /** Room for a program's writes. */
  async reserve(bytes: number, caller: Interruptible | undefined): Promise<void> {
    if (!(await this.awaitRoom(bytes, caller)))
      throw new FsError("ENOSPC", `the cache (${formatBytes(this.limitBytes)}) is full of open files and unsent data`);
  }

  /** As `makeRoom`, but also waits for as long as the log drains. Before it gives up, it makes sure that the pins still keep what they did. */
  async awaitRoom(bytes: number, caller: Interruptible | undefined): Promise<boolean> {
    while (!(await this.makeRoom(bytes)))
      if (bytes > this.limitBytes || !(await this.ports.drain(caller)))
        return this.cache.ages.stopSparing() && this.makeRoom(bytes);
    return true;
  }

  #measure(): void {
    const { platform, cache } = this;
    const nowMs = platform.clock.nowMs();
    if (this.#askedSinceCheck < DISK_CHECK_BYTES && nowMs - this.#checkedAtMs <= DISK_CHECK_MS) return;
    const onDisk = cache.usedBytes + cache.doomedBytes - cache.gaps.missingBytes;
    const { totalBytes, freeBytes } = platform.disk.space(this.directory);
    const reserveBytes = Math.min(DISK_RESERVE_BYTES, totalBytes / 16);
    this.#diskLimitBytes = Math.max(0, onDisk + freeBytes - reserveBytes);
    this.#backfillRoomBytes = freeBytes - reserveBytes / 2;
    this.#checkedAtMs = nowMs;
    this.#askedSinceCheck = 0;
  }
}
