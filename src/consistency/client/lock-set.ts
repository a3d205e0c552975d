import { type DeviceLock, locksCollide } from "../../protocol/grants.js";

/** A lock as this client's programs meet it. */
export interface HeldLock extends DeviceLock {
  readonly owner: bigint;
  readonly pid: number;
  /** The handle through which it was taken. */
  readonly through: object;
}

/** Every SQLite connection locks these bytes for as long as it relies on any page of its database. */
const SQLITE_SHARED = { start: 2 ** 30 + 2, end: 2 ** 30 + 511 };

export function isWholeFile({ start, end }: Pick<DeviceLock, "start" | "end">): boolean {
  return start === 0 && end >= Number.MAX_SAFE_INTEGER;
}

/**
 * The spaces in which a further lock must not show its holder another version, as one who is offline can have made. A lock on
 * the whole file may only mark it as in use, while writers take turns in the other space.
 */
export function spacesGuardedBy(lock: DeviceLock): DeviceLock["space"][] {
  if (isWholeFile(lock)) return [lock.space];
  return lock.start <= SQLITE_SHARED.start && lock.end >= SQLITE_SHARED.end ? ["fcntl", "flock"] : [];
}

export function findCollision(locks: readonly HeldLock[], wanted: HeldLock): HeldLock | undefined {
  return locks.find((lock) => lock.owner !== wanted.owner && locksCollide(lock, wanted));
}

/** The locks with one owner's range cleared, splitting those that reach past it. */
export function withoutRange(locks: readonly HeldLock[], range: Omit<HeldLock, "write">): HeldLock[] {
  return locks.flatMap((lock) => {
    if (lock.owner !== range.owner || lock.space !== range.space || lock.end < range.start || lock.start > range.end)
      return [lock];
    const left = lock.start < range.start ? [{ ...lock, end: range.start - 1 }] : [];
    return lock.end > range.end ? [...left, { ...lock, start: range.end + 1 }] : left;
  });
}

/** The locks with one more, which replaces what its owner had in its range and joins neighbours of its type. */
export function withLock(locks: readonly HeldLock[], wanted: HeldLock): HeldLock[] {
  let joined = wanted;
  const others = withoutRange(locks, wanted).filter((lock) => {
    const alike = lock.owner === wanted.owner && lock.space === wanted.space && lock.write === wanted.write;
    if (!alike || (lock.end + 1 !== wanted.start && wanted.end + 1 !== lock.start)) return true;
    joined = { ...joined, start: Math.min(joined.start, lock.start), end: Math.max(joined.end, lock.end) };
    return false;
  });
  return [...others, joined];
}

export function forServer(locks: readonly HeldLock[]): DeviceLock[] {
  return locks.map(({ space, start, end, write }) => ({ space, start, end, write }));
}
