import { SetupError } from "../../protocol/errors.js";
import { ask } from "../control/ask.js";
import type { Progress } from "../control/messages.js";
import { locate } from "../locate.js";
import { listSome, print, printJson, warn } from "../output.js";
import { withProgress } from "../progress.js";
import { describeProgress, describeRefusals, showingUpload } from "../reports.js";

export async function run(path: string, { timeout, json }: { timeout?: number; json?: boolean }): Promise<void> {
  const mount = locate(path);
  const deadline = new AbortController();
  let latest: Progress | undefined;
  const giveUp = (): void => {
    const state = latest ? ` with ${describeProgress(latest)}` : "";
    deadline.abort(new SetupError(`timed out${state}; sending goes on in the background, so run "mfs sync" again`));
  };
  if (timeout !== undefined) setTimeout(giveUp, timeout);
  const result = await withProgress((show) => {
    const showUpload = showingUpload(show);
    const onProgress = (progress: Progress): void => {
      latest = progress;
      showUpload(progress);
    };
    return ask(mount, { command: "sync" }, { onProgress, signal: deadline.signal });
  });
  const { refused, openForWriting } = result;
  if (json) printJson(result);
  if (refused.length > 0) {
    throw new SetupError(`${describeRefusals(refused)}; the cache keeps them, so remove the cause and sync again`);
  }
  if (openForWriting.length > 0) {
    warn(`programs are still writing ${listSome(openForWriting)}; those changes are sent when they close or sync them`);
  }
  if (!json) print(`The server has everything${openForWriting.length > 0 ? " that has been closed" : ""}.`);
}
