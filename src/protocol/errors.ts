/** Errors that a program can see, by their errno names. */
export const ERRNO_CODES = [
  "EPERM",
  "ENOENT",
  "EINTR",
  "EIO",
  "E2BIG",
  "EBADF",
  "EAGAIN",
  "EACCES",
  "EBUSY",
  "EEXIST",
  "EXDEV",
  "ENOTDIR",
  "EISDIR",
  "EINVAL",
  "EFBIG",
  "ENOSPC",
  "EROFS",
  "EMLINK",
  "ERANGE",
  "EDEADLK",
  "ENAMETOOLONG",
  "ENOLCK",
  "ENOTEMPTY",
  "ELOOP",
  "ENODATA",
  "ENOTSUP",
  "ETIMEDOUT",
  "EHOSTDOWN",
  "ESTALE",
  "EDQUOT",
] as const;

export type ErrnoCode = (typeof ERRNO_CODES)[number];

/** A file operation failed, for a reason that has an errno. */
export class FsError extends Error {
  constructor(
    readonly code: ErrnoCode,
    message: string = code,
  ) {
    super(message);
    this.name = "FsError";
  }
}

/** A client or a server cannot start or go on. The message is one line that names the cause and the next step. */
export class SetupError extends Error {
  override readonly name = "SetupError";
}

/** The `code` of a Node, RPC or file system error. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
