/** Where things go by default, as the XDG Base Directory Specification has it. */
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { isAbsolute, join } from "node:path";

function baseDirectory(variable: string, fallback: string): string {
  const chosen = process.env[variable];
  return join(chosen && isAbsolute(chosen) ? chosen : join(homedir(), fallback), "mfs");
}

/** Caches hold unsent writes and the device's key, so they are state: people and cleaning tools empty ~/.cache at will. */
export function stateDirectory(): string {
  return baseDirectory("XDG_STATE_HOME", ".local/state");
}

export function defaultTryDirectory(): string {
  return join(baseDirectory("XDG_DATA_HOME", ".local/share"), "try");
}

export function defaultDataDirectory(): string {
  return join(baseDirectory("XDG_DATA_HOME", ".local/share"), "server");
}

/** The user's configuration file, if there is one. */
export function defaultConfigPath(): string | undefined {
  const path = join(baseDirectory("XDG_CONFIG_HOME", ".config"), "config.toml");
  return existsSync(path) ? path : undefined;
}
