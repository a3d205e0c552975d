/** What options name: settings and links. */
import { MAX_CONFIG_BYTES, MIN_CACHE_BYTES, parseConfig } from "../cachemgr/config.js";
import { DEFAULT_SETTINGS, type Settings } from "../cachemgr/settings.js";
import { readLinkSpec } from "../platform/link/read-spec.js";
import type { LinkSpec } from "../platform/link/spec.js";
import { readBounded } from "../platform/real/read-bounded.js";
import { formatBytes, parseBytes } from "../platform/units.js";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";

export function readConfig(path: string): Buffer {
  try {
    return readBounded(path, MAX_CONFIG_BYTES);
  } catch (error) {
    throw new SetupError(`cannot read the configuration ${path} (${codeOf(error)}); give --config a TOML file`);
  }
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

export function readLink(text: string, option = "--link"): LinkSpec {
  return parseOption(option, () => readLinkSpec(text));
}
