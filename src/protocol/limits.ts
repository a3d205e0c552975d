/** The wire protocol's format version. */
export const PROTOCOL_VERSION = 1;

export const MAX_NAME_BYTES = 255;
export const MAX_SYMLINK_BYTES = 4095;
export const MAX_FILE_BYTES = 2 ** 43;
export const MAX_LINKS = 1000;
export const MAX_XATTR_NAME_BYTES = 255;
/** All of one file's extended attributes, names and values together. */
export const MAX_XATTR_BYTES = 96 * 1024;
export const MAX_XATTR_VALUE_BYTES = 64 * 1024;

/** Directories below a volume's root. */
export const MAX_DEPTH = 1000;

export const MAX_ACCESS_ENTRIES = 64;
export const MAX_TEAM_MEMBERS = 20_000;
export const MAX_KEPT_DAILY = 365;
/** How long an invitation waits for its first use: by default, and at most. */
export const INVITATION_MS = 30 * 24 * 3600_000;
export const MAX_INVITATION_MS = 365 * 24 * 3600_000;

export const MAX_MESSAGE_BYTES = 16 * 1024 * 1024;
export const MAX_BATCH_UPDATES = 1000;
/** The removal of a directory needs that of each name in it that is still on its way. */
export const MAX_BATCH_NEEDS = 100_000;
/** Identifiers in one `validate`, `invalidate`, `pull` or `callback`. */
export const MAX_IDS_PER_CALL = 10_000;
export const MAX_PAGE_ENTRIES = 2000;
/** File data in one `put` or `read`, before compression. */
export const MAX_TRANSFER_BYTES = 4 * 1024 * 1024;
/** The span of a file that one `put` may describe, or one `read` may list, without carrying its data. */
export const MAX_SPAN_BYTES = 64 * 1024 * 1024;
/** The phrases that one `compare` may name, which is many times what its span has as a rule; and those of its reply. */
export const MAX_PHRASES = 4096;
export const MAX_SPAN_PHRASES = 16_384;
/** Patches in one `put`, which is more than 4 MB can have; and the ranges that one keeps. */
export const MAX_PATCHES = 1024;
export const MAX_KEPT_RANGES = 64;
/** Contents up to this size travel inside their `store` update. */
export const MAX_INLINE_BYTES = 64 * 1024;
export const MAX_LOCKS_PER_FILE = 1000;

/** How long a session, and with it every promise and lock, lasts without a renewal. */
export const LEASE_MS = 60_000;
/** How long a promise on a shared file lasts, and so how long after its last use a client counts as sharing it. */
export const SHARED_PROMISE_MS = 15 * 60_000;
/** How long a promise on a directory's outline lasts, and so how long one whose writer has vanished can seem to be changing. */
export const OUTLINE_MS = 10_000;
/** The longest wait for a silent peer, where a cached or committed version could be served. */
export const PATIENCE_MS = 3000;
/** The longest that a lock or a name is left free for a device that was refused it. */
export const MAX_TURN_MS = 2500;
/** The further directories that one call borrows or returns. */
export const MAX_LOANS_PER_CALL = 500;

/** Roughly what an update takes on the link apart from its contents, for estimates of the time left. */
export const UPDATE_BYTES = 150;

/** What a server may add to a lookup's reply on a guess. */
export const MAX_AHEAD_BYTES = 64 * 1024;
export const MAX_LISTINGS_AHEAD = 16;
/** What one name and its attributes are reckoned to add to a listing. */
export const LISTED_ENTRY_BYTES = 48;
