import { hostname } from "node:os";
import { startClient } from "../cachemgr/index.js";
import { DEFAULT_SETTINGS, type Settings } from "../cachemgr/settings.js";
import { ShapedNetwork } from "../platform/link/shaped-network.js";
import { type LinkSpec, parseLinkSpec } from "../platform/link/spec.js";
import type { Platform } from "../platform/platform.js";
import { parseInvitation } from "../protocol/invitation.js";
import { defaultPlatform } from "./default-platform.js";
import { Files } from "./files.js";
import type { User } from "./paths.js";

export interface ConnectOptions {
  /** Made if missing. It holds this device's key and its unsent writes, so use the same one with the same URL. */
  readonly cacheDirectory: string;
  readonly settings?: Partial<Settings>;
  /** Throttles this client's traffic, as `256KB/s,50ms` does. */
  readonly link?: LinkSpec | string;
  /** Shown in the names of conflict copies. By default, the host's name. */
  readonly deviceName?: string;
  /** By default, the process's. */
  readonly user?: User;
  readonly platform?: Platform;
}

function behindLink(platform: Platform, link: LinkSpec | string): Platform {
  const spec = typeof link === "string" ? parseLinkSpec(link) : link;
  return { ...platform, network: new ShapedNetwork(platform.network, platform.clock, platform.random, spec) };
}

/** Starts a client that needs no mount. Only the first use of an invitation needs the server to answer. */
export async function connect(url: string, options: ConnectOptions): Promise<Files> {
  const { cacheDirectory, link, platform = defaultPlatform() } = options;
  const user = options.user ?? { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
  const client = await startClient(link === undefined ? platform : behindLink(platform, link), {
    invitation: parseInvitation(url),
    cacheDirectory,
    settings: { ...DEFAULT_SETTINGS, ...options.settings },
    deviceName: options.deviceName ?? hostname().replace(/\..*/, ""),
    uid: user.uid,
    gid: user.gid,
  });
  return new Files(client, user);
}
