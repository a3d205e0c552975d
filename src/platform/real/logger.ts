import { destination, pino, stdSerializers, stdTimeFunctions } from "pino";
import type { Logger } from "../platform.js";

export const LOG_LEVELS = ["debug", "info", "warn", "error", "silent"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

const MAX_UNWRITTEN_BYTES = 1024 * 1024;

/** Writes a line of JSON for each event, to standard error unless `path` is given. */
export function createLogger(level: LogLevel, path?: string): Logger {
  const output = destination({ dest: path ?? 2, sync: true, mode: 0o600, maxLength: MAX_UNWRITTEN_BYTES });
  // A full disk or a closed terminal must not stop the file system.
  output.on("error", () => {});
  const logger = pino(
    {
      level,
      base: null,
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      serializers: { error: stdSerializers.err, err: stdSerializers.err },
    },
    output,
  );
  return {
    debug: (fields, message) => logger.debug(fields, message),
    info: (fields, message) => logger.info(fields, message),
    warn: (fields, message) => logger.warn(fields, message),
    error: (fields, message) => logger.error(fields, message),
  };
}
