import { SetupError } from "../../protocol/errors.js";
import { ask } from "../control/ask.js";
import { locate } from "../locate.js";
import { listSome, plural, print, printJson } from "../output.js";

export async function run(path: string, { yes, json }: { yes?: boolean; json?: boolean }): Promise<void> {
  const mount = locate(path);
  const paths = (await ask(mount, { command: "status" })).refused.map((refused) => refused.path);
  if (paths.length > 0 && !yes)
    throw new SetupError(
      `that would lose your changes to ${listSome(paths)}, and not bring back what you deleted in their favour; copy out what you want to keep, then add --yes`,
    );
  const discarded = paths.length === 0 ? 0 : await ask(mount, { command: "discard" });
  if (json) printJson({ discarded, paths });
  else
    print(
      discarded === 0
        ? "The server has refused nothing."
        : `Discarded ${plural(discarded, "update")}, to ${listSome(paths)}.`,
    );
}
