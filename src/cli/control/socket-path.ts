import { closeSync, constants, openSync } from "node:fs";

export interface SocketPath {
  /** Valid until `close`. */
  readonly path: string;
  close(): void;
}

/** A socket's path has at most 108 bytes, so it is named through a descriptor of the cache directory. */
export function openSocketPath(cacheDirectory: string): SocketPath {
  const fd = openSync(cacheDirectory, constants.O_RDONLY | constants.O_DIRECTORY);
  return { path: `/proc/self/fd/${fd}/control.sock`, close: () => closeSync(fd) };
}
