import { createHash } from "node:crypto";
import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { parseInvitation } from "../protocol/invitation.js";

function baseDirectory(variable: string, fallback: string): string {
  const chosen = process.env[variable];
  return join(chosen && isAbsolute(chosen) ? chosen : join(homedir(), fallback), "mfs");
}

/**
 * One for each server and token, whatever the address. It holds unsent writes and the device's key, so it is state: people
 * and cleaning tools empty ~/.cache at will.
 */
export function defaultCacheDirectory(url: string): string {
  const { serverKey, token } = parseInvitation(url);
  const name = createHash("sha256").update(serverKey).update(token).digest("hex").slice(0, 16);
  return join(baseDirectory("XDG_STATE_HOME", ".local/state"), name);
}

export function cacheDirectoryNamedBy(pathOrUrl: string): string {
  return pathOrUrl.startsWith("mfs://") ? defaultCacheDirectory(pathOrUrl) : resolve(pathOrUrl);
}

export function defaultTryDirectory(): string {
  return join(baseDirectory("XDG_DATA_HOME", ".local/share"), "try");
}
