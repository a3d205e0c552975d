import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_IDS_PER_CALL, MAX_NAME_BYTES } from "../../protocol/limits.js";
import { isBytes, type Name, nameFromText, nameToText } from "../../protocol/names.js";
import type { GroupReport, Groups } from "../client.js";
import type { Refresher } from "../names/refresher.js";
import type { View } from "../names/view.js";
import type { Session } from "../session/session.js";
import type { Writeback } from "../writeback/writeback.js";

export interface GroupParts {
  readonly session: Session;
  readonly view: View;
  readonly refresher: Refresher;
  readonly writeback: Writeback;
}

/** Makes, lists and removes the file groups on the server. */
export class GroupEditor implements Groups {
  constructor(private readonly parts: GroupParts) {}

  async make(text: string, ids: readonly Id[]): Promise<Id> {
    const { session, view, writeback, refresher } = this.parts;
    const name = groupName(text);
    const wanted = [...new Set(ids)];
    if (wanted.length === 0 || wanted.length > MAX_IDS_PER_CALL)
      throw new FsError("EINVAL", `a group has 1 to ${MAX_IDS_PER_CALL} files`);
    await session.require(() => writeback.created(wanted));
    const members = wanted.map((id) => view.resolve(id));
    const { id } = await session.ask("makeGroup", { name, members }, "attributes");
    await session.require(() => refresher.validate(members, "attributes"));
    return id;
  }

  async remove(text: string): Promise<void> {
    await this.parts.session.ask("removeGroup", { name: groupName(text) }, "attributes");
  }

  async list(): Promise<GroupReport[]> {
    const found: GroupReport[] = [];
    for (let after = "", more = true; more; ) {
      const page = await this.parts.session.ask("groups", { after }, "attributes");
      found.push(...page.groups.map((group) => ({ ...group, name: nameToText(group.name) })));
      after = page.groups.at(-1)?.name ?? after;
      more = page.more && page.groups.length > 0;
    }
    return found;
  }

  async paths(id: Id): Promise<string[]> {
    const { paths = [] } = await this.parts.session.ask("group", { id, paths: true }, "attributes");
    return paths.map((path) => nameToText(path).replace(/^\//, ""));
  }
}

function groupName(text: string): Name {
  const name = nameFromText(text);
  if (name === "" || name.length > MAX_NAME_BYTES || !isBytes(name))
    throw new FsError("EINVAL", `a group's name has 1 to ${MAX_NAME_BYTES} bytes`);
  return name;
}
