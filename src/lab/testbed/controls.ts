import type { Files } from "../../library/files.js";
import { readLinkSpec } from "../../platform/link/read-spec.js";
import type { LinkSpec } from "../../platform/link/spec.js";
import { messageOf, SetupError } from "../../protocol/errors.js";
import type { Station } from "./testbed.js";

/** What a station does the same way, whether it is simulated or mounted. */
export type Controls = Pick<Station, "sync" | "status" | "configure" | "share" | "makeGroup">;

export function controlsOf(files: Files): Controls {
  return {
    sync: () => files.sync(),
    status: async () => files.status(),
    configure: async (settings) => files.client.configure(settings),
    share: async (path, status) => void (await files.client.share((await files.stat(path)).ino, status, true)),
    makeGroup: async (name, paths) => void (await files.makeGroup(name, paths)),
  };
}

export function specOf(link: string | undefined): LinkSpec | undefined {
  try {
    return link === undefined ? undefined : readLinkSpec(link);
  } catch (error) {
    throw new SetupError(messageOf(error));
  }
}
