import type { Platform } from "../platform/platform.js";
import { realPlatform } from "../platform/real/platform.js";

let shared: Platform | undefined;

/** This machine, with one worker pool for the whole process. It holds nothing open, so it needs no closing. */
export function defaultPlatform(): Platform {
  shared ??= realPlatform();
  return shared;
}
