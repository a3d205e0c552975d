import { LOG_FORMATS, LOG_LEVELS } from "../platform/log-settings.js";
import type { Platform } from "../platform/platform.js";
import { createLogger } from "../platform/real/logger.js";
import { realPlatform } from "../platform/real/platform.js";
import { SetupError } from "../protocol/errors.js";

function chosen<Word extends string>(variable: string, words: readonly Word[], usual: Word): Word {
  const wanted = process.env[variable] || usual;
  const word = words.find((known) => known === wanted);
  if (!word) throw new SetupError(`${variable} cannot be "${wanted}"; set it to one of ${words.join(", ")}`);
  return word;
}

/** This machine, logging to standard error as `MFS_LOG` and `MFS_LOG_FORMAT` say. */
export function loggingPlatform(): Platform {
  const logger = createLogger(chosen("MFS_LOG", LOG_LEVELS, "warn"), chosen("MFS_LOG_FORMAT", LOG_FORMATS, "text"));
  return realPlatform({ logger });
}
