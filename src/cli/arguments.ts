/** Parsers for the values that several commands take. */
import { InvalidArgumentError, Option } from "commander";
import { parseDurationMs } from "../platform/units.js";
import { defaultDataDirectory } from "./directories.js";

const MAX_TIMEOUT_MS = 24 * 24 * 3600_000;

export function parseTimeoutMs(text: string): number {
  const refusal = new InvalidArgumentError("Give seconds, or a time such as 5min, up to 24d.");
  let timeoutMs: number;
  try {
    timeoutMs = parseDurationMs(/^[\d.]+$/.test(text) ? `${text}s` : text);
  } catch {
    throw refusal;
  }
  if (timeoutMs > MAX_TIMEOUT_MS) throw refusal;
  return timeoutMs;
}

export function parseLifetimeMs(text: string): number {
  try {
    return parseDurationMs(text);
  } catch {
    throw new InvalidArgumentError("Give a time with a unit, such as 2h or 7d.");
  }
}

export function parseDashboard(text: string): number | "off" {
  if (text === "off") return text;
  if (/^\d{1,5}$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError("The dashboard listens on 127.0.0.1 only; give it a port up to 65535, or off.");
}

export function parsePath(text: string): string {
  if (text === "") throw new InvalidArgumentError("A path cannot be empty.");
  return text;
}

/** `--data`, for a command that needs a server's data. */
export function dataOption(description: string): Option {
  const option = new Option("--data <dir>", description).argParser(parsePath);
  return option.default(defaultDataDirectory(), "~/.local/share/mfs/server");
}
