import { type Attributes, isDirectory, isRegular, S_IFMT } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_PAGE_ENTRIES } from "../../protocol/limits.js";
import { type Name, nameToText } from "../../protocol/names.js";
import type { Desk } from "../admin/desk.js";
import type { Session } from "../session/session.js";
import type { DumpChain } from "./chain.js";
import type { DumpedNode } from "./format.js";
import { checkNotStopped, type Job } from "./job.js";
import { PASSING_NAME } from "./loader.js";
import { Trail } from "./trail.js";

interface Listed {
  readonly id: Id;
  readonly path: string;
  /** Those that the dump has not accounted for so far. */
  readonly entries: Map<Name, Attributes>;
}

/** The trail of a restore that was lost midway. Fails if the volume holds anything that the dumps would not bring back. */
export async function findRemains(desk: Desk, session: Session, root: Id, chain: DumpChain, job: Job): Promise<Trail> {
  const trail = new Trail();
  /** By their identifiers in the dump. */
  const directories = new Map<Id, Listed>();
  const enter = async (dumped: Id, id: Id, path: string): Promise<void> => {
    checkNotStopped(job);
    job.report?.({ text: "looking over what an unfinished restore has left" });
    directories.set(dumped, { id, path, entries: await entriesOf(desk, session, id) });
  };
  for (const record of chain.tree()) {
    if (record.kind === "root") {
      await enter(record.node.id, root, "");
      continue;
    }
    const directory = directories.get(record.directory);
    if (!directory) continue;
    for (const [name, dumped] of record.entries) {
      const node = directory.entries.get(name);
      if (!node || !isMadeFrom(node, dumped)) continue;
      directory.entries.delete(name);
      trail.found(node, directory.id, name);
      if (isDirectory(node.mode)) await enter(dumped.id, node.id, `${directory.path}${nameToText(name)}/`);
    }
  }
  for (const { id, path, entries } of directories.values())
    for (const [name, node] of entries) {
      if (isDirectory(node.mode) || name !== PASSING_NAME + Number(name.slice(PASSING_NAME.length)))
        throw new FsError(
          "ENOTEMPTY",
          `${path}${nameToText(name)} has been written since the unfinished restore began; move it out, and restore again`,
        );
      trail.found(node, id, name);
    }
  return trail;
}

function isMadeFrom(node: Attributes, dumped: DumpedNode): boolean {
  if ((node.mode & S_IFMT) !== (dumped.mode & S_IFMT) || node.mount || node.target !== dumped.target) return false;
  if (!isRegular(node.mode) || node.version === NONE) return true;
  return node.size === dumped.size && node.mtimeNs === dumped.mtimeNs;
}

async function entriesOf(desk: Desk, session: Session, directory: Id): Promise<Map<Name, Attributes>> {
  const found = new Map<Name, Attributes>();
  let cursor: string | undefined;
  do {
    const page = await desk.call(session, "list", { directory, cursor, limit: MAX_PAGE_ENTRIES });
    const nodes = new Map(page.nodes.map(({ node }) => [node.id, node]));
    for (const [name, id] of page.entries) found.set(name, nodes.get(id) as Attributes);
    cursor = page.cursor;
  } while (cursor !== undefined);
  return found;
}
