/** The mount's side of the commands about groups and pins. */
import type { Client } from "../cachemgr/client.js";
import { Files } from "../library/files.js";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";
import type { AheadRequest, Results } from "./control/messages.js";

const NEXT_STEPS: Partial<Record<`${AheadRequest["command"]} ${string}`, string>> = {
  "pin ENOSPC": "pin less, unpin something, or mount with a larger --cache-size",
  "unpin EINVAL": '"mfs status" lists the pins',
  "makeGroup EINVAL": "give a name, and at least one regular file",
  "group ENOENT": '"mfs group list" shows the groups',
  "removeGroup ENOENT": '"mfs group list" shows the groups',
  "removeGroup EINVAL": '"mfs group list" shows the groups',
};

export async function answerAhead(client: Client, request: AheadRequest): Promise<Results[AheadRequest["command"]]> {
  try {
    return await answer(new Files(client), request);
  } catch (error) {
    // The library's messages name its own calls, which mean nothing at the command line.
    const cause = error instanceof Error && error.cause instanceof Error ? error.cause : error;
    const step = NEXT_STEPS[`${request.command} ${codeOf(error)}`];
    throw step ? new SetupError(`${messageOf(cause)}; ${step}`) : cause;
  }
}

async function answer(files: Files, request: AheadRequest): Promise<Results[AheadRequest["command"]]> {
  switch (request.command) {
    case "pin":
      return files.pin(`/${request.path}`).then(() => null);
    case "unpin":
      return files.unpin(`/${request.path}`).then(() => null);
    case "availability":
      return files.availability(`/${request.path}`);
    case "makeGroup":
      return files.makeGroup(
        request.name,
        request.paths.map((path) => `/${path}`),
      );
    case "groups":
      return files.listGroups();
    case "group":
      return files.readGroup(request.name);
    case "removeGroup":
      return files.removeGroup(request.name).then(() => null);
  }
}
