import type { Platform } from "../platform/platform.js";
import { createLogger, LOG_LEVELS } from "../platform/real/logger.js";
import { realPlatform } from "../platform/real/platform.js";
import { SetupError } from "../protocol/errors.js";

/** This machine, logging to standard error at the level in `MFS_LOG`. */
export function loggingPlatform(): Platform {
  const wanted = process.env.MFS_LOG || "warn";
  const level = LOG_LEVELS.find((known) => known === wanted);
  if (!level) throw new SetupError(`MFS_LOG cannot be "${wanted}"; set it to one of ${LOG_LEVELS.join(", ")}`);
  return realPlatform({ logger: createLogger(level) });
}
