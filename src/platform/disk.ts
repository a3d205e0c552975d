/**
 * Calls that end in the page cache are synchronous, since a trip through Node's thread pool costs ten times as much as
 * they do. Calls that wait for the device are asynchronous. Failures carry a Node-style `code`, such as `ENOSPC`.
 */
export interface Disk {
  /** "create" makes the file if it is missing (mode 0600), and never truncates. Only "read" does not allow writing. */
  open(path: string, mode: "read" | "existing" | "create"): DiskFile;
  /** Undefined if there is no such file. */
  sizeOf(path: string): number | undefined;
  rename(from: string, to: string): void;
  /** A missing file is no error. */
  remove(path: string): void;
  /** Makes parents too, with mode 0700. An existing directory is no error. */
  makeDirectory(path: string): void;
  list(directory: string): string[];
  /** Makes these files' contents and their names durable. Missing files are passed over. */
  sync(paths: readonly string[]): Promise<void>;
  space(path: string): DiskSpace;
  /** An exclusive lock, on a file made if missing, that ends with the process. Undefined if someone holds it. */
  lock(path: string): DiskLock | undefined;
}

export interface DiskFile {
  /** Fills `into` unless the file ends first. Returns the count. */
  read(into: Buffer, position: number): number;
  /** Writes everything, or throws. */
  write(data: Buffer, position: number): void;
  /** As `write` of the parts end to end, but on another thread. They must stay untouched until this settles. */
  writeInBackground?(parts: readonly Buffer[], position: number): Promise<void>;
  size(): number;
  truncate(size: number): void;
  /** Makes the contents durable, though not a new file's name. */
  sync(): Promise<void>;
  close(): void;
}

export interface DiskSpace {
  readonly totalBytes: number;
  readonly freeBytes: number;
}

export interface DiskLock {
  release(): void;
}

export function readWholeFile(disk: Disk, path: string): Buffer {
  const file = disk.open(path, "existing");
  try {
    const contents = Buffer.allocUnsafe(file.size());
    return contents.subarray(0, file.read(contents, 0));
  } finally {
    file.close();
  }
}

/** Replaces a small file durably: a crash leaves the old contents or the new. */
export async function replaceFile(disk: Disk, path: string, contents: Buffer): Promise<void> {
  const draft = `${path}.new`;
  const file = disk.open(draft, "create");
  try {
    file.truncate(0);
    file.write(contents, 0);
    await file.sync();
  } finally {
    file.close();
  }
  disk.rename(draft, path);
  await disk.sync([path]);
}
