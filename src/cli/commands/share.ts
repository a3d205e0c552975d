import { realpathSync } from "node:fs";
import { ask } from "../control/ask.js";
import { locate } from "../locate.js";
import { plural, print, printJson } from "../output.js";

/** `mfs share` and `mfs unshare`. */
export async function run(
  path: string,
  wanted: "shared" | "unshared",
  { auto, json }: { auto?: boolean; json?: boolean },
): Promise<void> {
  // Only the kernel knows where a symbolic link in a mount leads.
  const mount = locate(realpathSync.native(path));
  const status = auto ? "auto" : wanted;
  const { changed } = await ask(mount, { command: "share", path: mount.inner, status });
  if (json) printJson({ status, changed });
  else print(`${path} is ${auto ? "shared or not as its use suggests" : status}: ${plural(changed, "item")} changed.`);
}
