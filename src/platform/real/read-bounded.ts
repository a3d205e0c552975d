import { closeSync, openSync, readSync } from "node:fs";

/** Stops one byte past `limit`, since the path may be a device or a pipe without an end. */
export function readBounded(path: string, limit: number): Buffer {
  const contents = Buffer.allocUnsafe(limit + 1);
  const fd = openSync(path, "r");
  try {
    let length = 0;
    for (let count = 1; count > 0 && length < contents.length; length += count) {
      count = readSync(fd, contents, length, contents.length - length, null);
    }
    return contents.subarray(0, length);
  } finally {
    closeSync(fd);
  }
}
