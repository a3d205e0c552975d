import { destination, pino, stdSerializers, stdTimeFunctions } from "pino";
import type { LogFormat, LogLevel } from "../log-settings.js";
import type { Logger } from "../platform.js";
import { printable } from "../words.js";

const MAX_UNWRITTEN_BYTES = 1024 * 1024;
const HIDDEN = "[hidden]";
const SECRET_FIELD = /(key|token|ticket|secret|password|authorization)s?$/i;
/** What follows each first group: an invitation's key and token, a dashboard's token, and a password in a URL. */
const SECRET_TEXT = [
  /(mfs:\/\/[^/\s]*\/)[\w/-]+/gi,
  /(http:\/\/[^/\s]+\/)[0-9a-f]{32}/g,
  /(:\/\/[^/\s:]*:)[^/\s]+(?=@)/g,
];

function withoutSecrets(text: string): string {
  return SECRET_TEXT.reduce((safe, pattern) => safe.replace(pattern, `$1${HIDDEN}`), text);
}

/** Keys are bytes, so no bytes are logged. */
function hide(name: string, value: unknown): unknown {
  const isBytes = typeof value === "object" && value !== null && "type" in value && value.type === "Buffer";
  if (isBytes || SECRET_FIELD.test(name)) return HIDDEN;
  return typeof value === "string" ? withoutSecrets(value) : value;
}

function textOf({ time, level, msg, ...fields }: Record<string, unknown>): string {
  const pairs = Object.entries(fields).map(([name, value]) => {
    const isBare = typeof value === "string" && /^[\w./:@-]+$/.test(value);
    return ` ${name}=${isBare ? value : JSON.stringify(value)}`;
  });
  return `${time} ${String(level).toUpperCase().padEnd(5)} ${msg}${pairs.join("")}`;
}

/** Writes one line for each event, to standard error unless `path` is given. */
export function createLogger(level: LogLevel, format: LogFormat = "text", path?: string): Logger {
  const output = destination({ dest: path ?? 2, sync: true, mode: 0o600, maxLength: MAX_UNWRITTEN_BYTES });
  // A full disk or a closed terminal must not stop the file system.
  output.on("error", () => {});
  const lineOf = format === "json" ? JSON.stringify : textOf;
  const logger = pino(
    {
      level,
      base: null,
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      serializers: { error: stdSerializers.err, err: stdSerializers.err },
      hooks: { streamWrite: (json) => `${printable(lineOf(JSON.parse(json, hide)))}\n` },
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
