/** How files are told apart for guessing. */
import type { Known } from "./source.js";

/** A small file comes whole when it is opened: its chunk list would cost a round trip, to save little. */
export const MAX_SMALL_BYTES = 64 * 1024;
/** Larger files are left to their readers, who may want only a part, until a program shows that it reads them whole. */
export const MAX_MEDIUM_BYTES = 512 * 1024;

export function isSmall({ size }: Known): boolean {
  return size <= MAX_SMALL_BYTES;
}

export function isMedium(file: Known): boolean {
  return !isSmall(file) && !isLarge(file);
}

export function isLarge({ size }: Known): boolean {
  return size > MAX_MEDIUM_BYTES;
}

export function extensionOf({ name }: Pick<Known, "name">): string {
  return name.includes(".") ? name.slice(name.lastIndexOf(".")) : "";
}
