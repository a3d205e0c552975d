/** What options name: settings and links. */
import { closeSync, openSync, readSync } from "node:fs";
import { MAX_CONFIG_BYTES, MIN_CACHE_BYTES, parseConfig } from "../cachemgr/config.js";
import { DEFAULT_SETTINGS, type Settings } from "../cachemgr/settings.js";
import { type LinkSpec, parseLinkSpec } from "../platform/link/spec.js";
import { formatBytes, parseBytes } from "../platform/units.js";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";

const MAX_TRACE_BYTES = 64 * 1024 * 1024;

/** Stops one byte past `limit`, since the path may be a device or a pipe without an end. */
function readBounded(path: string, limit: number): Buffer {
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

function readConfig(path: string): Buffer {
  try {
    return readBounded(path, MAX_CONFIG_BYTES);
  } catch (error) {
    throw new SetupError(`cannot read the configuration ${path} (${codeOf(error)}); give --config a TOML file`);
  }
}

function readTrace(path: string): string {
  const contents = readBounded(path, MAX_TRACE_BYTES);
  if (contents.length <= MAX_TRACE_BYTES) return contents.toString();
  throw Object.assign(new Error("too large"), { code: `a trace has at most ${formatBytes(MAX_TRACE_BYTES)}` });
}

function parseOption<T>(option: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw new SetupError(`${option}: ${messageOf(error)}`);
  }
}

export function readSettings({ config, cacheSize }: { config?: string; cacheSize?: string }): Settings {
  const settings = config === undefined ? DEFAULT_SETTINGS : parseConfig(readConfig(config), config);
  if (cacheSize === undefined) return settings;
  const cacheBytes = parseOption("--cache-size", () => parseBytes(cacheSize));
  if (cacheBytes >= MIN_CACHE_BYTES) return { ...settings, cacheBytes };
  throw new SetupError(`--cache-size ${cacheSize} is too small; give at least ${formatBytes(MIN_CACHE_BYTES)}`);
}

export function readLink(text: string): LinkSpec {
  return parseOption("--link", () => parseLinkSpec(text, readTrace));
}
