import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { rescueCache } from "../../cachemgr/index.js";
import { messageOf, SetupError } from "../../protocol/errors.js";
import { nameToText } from "../../protocol/names.js";
import { canonicalPath, isWithin } from "../locate.js";
import { loggingPlatform } from "../logging.js";
import { plural, print, printJson } from "../output.js";
import { cacheDirectoryNamedBy } from "../remembered.js";
import { saveRescued } from "../rescue-folder.js";

export async function run(cache: string, directory: string, { json }: { json?: boolean }): Promise<void> {
  const cacheDirectory = canonicalPath(cacheDirectoryNamedBy(cache));
  const folder = canonicalPath(directory);
  if (isWithin(folder, cacheDirectory))
    throw new SetupError(`${directory} is in the cache; choose a folder outside it`);
  const platform = loggingPlatform();
  const saved: string[] = [];
  const failures: string[] = [];
  const found = await rescueCache(platform, cacheDirectory, (file) => {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    try {
      const path = saveRescued(folder, file);
      if (path !== undefined) saved.push(path);
    } catch (error) {
      failures.push(`${nameToText(file.path.join("/"))} is missing or incomplete: ${messageOf(error)}`);
    }
  });
  const problems = [...found.problems, ...failures];
  if (json) printJson({ folder, saved, problems, updates: found.updates });
  else {
    for (const line of [...saved.map((path) => join(folder, path)), ...problems]) print(line);
    if (saved.length + problems.length > 0) print(`Rescued ${plural(saved.length, "item")}.`);
    else if (found.updates === 0) print("Nothing is unsent.");
    else
      print(
        `No contents are unsent. A rescue cannot copy the ${plural(found.updates, "unsent change")} to names and attributes.`,
      );
  }
  if (problems.length > 0) throw new SetupError(`the rescue met ${plural(problems.length, "problem")}; keep the cache`);
}
