import { resolve } from "node:path";
import { checkCache } from "../../cachemgr/index.js";
import { SetupError } from "../../protocol/errors.js";
import { checkServerData } from "../../server/index.js";
import { loggingPlatform } from "../logging.js";
import { plural, print, printJson } from "../output.js";
import { cacheDirectoryNamedBy } from "../remembered.js";

export async function run({
  data,
  cacheDir,
  json,
}: {
  data?: string;
  cacheDir?: string;
  json?: boolean;
}): Promise<void> {
  const path = data ?? cacheDir;
  if (path === undefined) {
    process.exitCode = 2;
    throw new SetupError("there is nothing to verify; give --data DIR or --cache-dir DIR");
  }
  const { checked, problems } = await (data === undefined
    ? checkCache(loggingPlatform(), cacheDirectoryNamedBy(path))
    : checkServerData(loggingPlatform(), resolve(path)));
  if (json) printJson({ checked, problems });
  else {
    for (const problem of problems) print(problem);
    const counts = Object.entries(checked).map(([what, count]) => `${what}: ${count}`);
    print(`Checked ${counts.join(", ")}.${problems.length === 0 ? " No problems." : ""}`);
  }
  if (problems.length === 0) return;
  const step = data === undefined ? 'copy unsent files out with "mfs rescue"' : "restore what is damaged from a backup";
  throw new SetupError(`found ${plural(problems.length, "problem")}; ${step}`);
}
