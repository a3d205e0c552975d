import {
  CHANGING_RIGHTS,
  checkLabel,
  EVERYONE,
  formatRights,
  OPEN_ACCESS,
  parseRights,
  READING_RIGHTS,
} from "../../protocol/access.js";
import { governorOf, isDirectory } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { type Entry, touchedBy } from "../log/entry.js";
import { pathText } from "../status.js";
import type { Desk } from "./desk.js";

export interface AccessReport {
  /** The directory whose list it is. */
  readonly directory: string;
  readonly entries: readonly { readonly who: string; readonly allowed: string; readonly denied: string }[];
  /** What it gives this user. */
  readonly user: string;
  readonly rights: string;
}

export interface AccessChange {
  readonly path: string;
  readonly who: string;
  /** Letters of `rlidwka`, or `none`, `read`, `write` or `all`. */
  readonly rights: string;
  /** Sets what `who` is denied, rather than given. */
  readonly deny?: boolean;
  /** Removes every other entry. */
  readonly only?: boolean;
  readonly recursive?: boolean;
}

export class AccessLists {
  constructor(private readonly desk: Desk) {}

  /** The list that governs a directory or a file. It works from the cache when the server is out of reach. */
  async list({ path }: { readonly path: string }): Promise<AccessReport> {
    const { view, resolver, rights, standing } = this.desk.parts;
    const node = await this.desk.node(path);
    const governor = governorOf(node);
    await resolver.node(governor);
    const entries = (rights.listOf(governor) ?? OPEN_ACCESS).map(([who, allowed, denied]) => ({
      who,
      allowed: formatRights(allowed),
      denied: formatRights(denied),
    }));
    return {
      directory: pathText(view, governor),
      entries,
      user: standing.principal.user,
      rights: formatRights(rights.in(governor)),
    };
  }

  /** `denied` counts the directories below that this user may not administer. */
  async set({
    path,
    who,
    deny = false,
    only = false,
    recursive = false,
    ...change
  }: AccessChange): Promise<{ changed: number; denied: number }> {
    const { view, log, standing, resolver } = this.desk.parts;
    const rights = parseRights(change.rights);
    checkLabel(who, "user or a team");
    const [{ id, mode }, session] = [await this.desk.node(path), await this.desk.volumeAt(path)];
    if (!isDirectory(mode)) throw new FsError("ENOTDIR", "a file has no access list; set that of its directory");
    const { user, teams } = standing.principal;
    const needed = CHANGING_RIGHTS | READING_RIGHTS;
    // What was done under the old list is sent under it: new directories, and all else if it might now be refused.
    const isAtRisk = only || ([user, EVERYONE, ...teams].includes(who) && (deny ? rights : ~rights) & needed);
    const isEarlier = (entry: Entry): boolean =>
      Boolean(isAtRisk || entry.record.isDirectory) &&
      (view.isRoot(id) || this.#judgedBy(entry).some((node) => view.ancestry(node).some((above) => above.id === id)));
    const earlier = [...log.ofVolume(session.volume)].filter(isEarlier);
    await this.desk.send(session, () => earlier.filter((entry) => log.get(entry.id)));
    const entry: [string, number | null, number | null] = deny ? [who, null, rights] : [who, rights, null];
    const request = { directories: [view.resolve(id)], entries: [entry], replace: only, strict: true, recursive };
    const counts = await this.desk.call(session, "setAccess", request);
    // Without a link, this client would go on by the old list.
    await resolver.node(view.resolve(id));
    return counts;
  }

  /** The nodes on which an update may need a right. */
  #judgedBy(entry: Entry): Id[] {
    const { view, log } = this.desk.parts;
    const nodes = [...touchedBy(entry.record.update), log.order.sourceOf(entry) ?? NONE];
    return [...nodes, ...nodes.map((id) => view.node(id)?.governor ?? NONE)].filter((id) => id !== NONE);
  }
}
