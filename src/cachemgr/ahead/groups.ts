import { codeOf, FsError } from "../../protocol/errors.js";
import { type Id, isReadOnly, volumeOfGroup } from "../../protocol/ids.js";
import { MAX_IDS_PER_CALL, MAX_NAME_BYTES } from "../../protocol/limits.js";
import { isBytes, type Name, nameFromText, nameToText } from "../../protocol/names.js";
import type { GroupReport, Groups } from "../client.js";
import type { Refresher } from "../names/refresher.js";
import type { View } from "../names/view.js";
import type { Reply } from "../session/link.js";
import type { Session } from "../session/session.js";
import type { Sessions } from "../session/sessions.js";
import { pathIn } from "../status.js";
import type { Writeback } from "../writeback/writeback.js";

export interface GroupParts {
  readonly sessions: Sessions;
  readonly view: View;
  readonly refresher: Refresher;
  readonly writeback: Writeback;
}

/** Makes, lists and removes the file groups of the volumes that are in use. */
export class GroupEditor implements Groups {
  constructor(private readonly parts: GroupParts) {}

  async make(text: string, ids: readonly Id[]): Promise<Id> {
    const { sessions, view, writeback, refresher } = this.parts;
    const name = groupName(text);
    const wanted = [...new Set(ids)];
    if (wanted.length === 0 || wanted.length > MAX_IDS_PER_CALL)
      throw new FsError("EINVAL", `a group has 1 to ${MAX_IDS_PER_CALL} files`);
    const session = sessions.of(wanted[0] as Id);
    if (wanted.some((id) => sessions.of(id) !== session))
      throw new FsError("EXDEV", "a group's files are all in one volume");
    await session.require(() => writeback.created(wanted));
    const members = wanted.map((id) => view.resolve(id));
    const { id } = await session.ask("makeGroup", { name, members }, "attributes");
    await session.require(() => refresher.validate(members, "attributes"));
    return id;
  }

  async remove(text: string): Promise<void> {
    const name = groupName(text);
    const results = await Promise.allSettled(
      this.#inUse().map((session) => session.ask("removeGroup", { name }, "attributes")),
    );
    const errors = results.flatMap((result) => (result.status === "rejected" ? [result.reason as unknown] : []));
    const grave = errors.find((error) => codeOf(error) !== "ENOENT");
    if (grave || errors.length === results.length) throw grave ?? errors[0];
  }

  async list(): Promise<GroupReport[]> {
    const found: GroupReport[] = [];
    for (const session of this.#inUse()) {
      for (let after: string | undefined = ""; after !== undefined; ) {
        const page: Reply<"groups"> = await session.ask("groups", { after }, "attributes");
        found.push(...page.groups.map((group) => ({ ...group, name: nameToText(group.name) })));
        after = page.next;
      }
    }
    return found;
  }

  async paths(id: Id): Promise<string[]> {
    const { paths = [] } = await this.parts.sessions
      .at(volumeOfGroup(id))
      .ask("group", { id, paths: true }, "attributes");
    return paths.map((path) => pathIn(this.parts.view, volumeOfGroup(id), path));
  }

  #inUse(): Session[] {
    return this.parts.sessions.awake().filter(({ volume }) => !isReadOnly(volume));
  }
}

function groupName(text: string): Name {
  const name = nameFromText(text);
  if (name === "" || name.length > MAX_NAME_BYTES || !isBytes(name))
    throw new FsError("EINVAL", `a group's name has 1 to ${MAX_NAME_BYTES} bytes`);
  return name;
}
