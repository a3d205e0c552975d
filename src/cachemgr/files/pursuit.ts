/**
 * A colleague's save may replace a file while it is being opened. The open then follows the name. There may always be another
 * save on its way, so a reader takes the version that was announced at the start, or any that was committed after it.
 */
import { isRegular } from "../../protocol/attributes.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import { follows, type Id, NONE } from "../../protocol/ids.js";
import type { Interruptible } from "../file-system.js";
import type { Place } from "../log/entry.js";
import type { LastLookups } from "../names/last-lookups.js";
import type { Namespace } from "../names/namespace.js";
import type { Resolver } from "../names/resolver.js";
import type { View } from "../names/view.js";
import type { OpenFile } from "./open-file.js";
import type { ContentsNeed, Opener } from "./opener.js";

const MAX_REPLACEMENTS = 20;

export interface PursuitParts {
  readonly view: View;
  readonly opener: Opener;
  readonly resolver: Resolver;
  readonly namespace: Namespace;
  readonly lastLookups: LastLookups;
}

interface Awaited {
  readonly version: Id;
  /** What was committed by then. It may be a stand-in that was saved later. */
  readonly shown: Id;
}

export async function openLatest(
  { opener, namespace, resolver, view, lastLookups }: PursuitParts,
  first: Id,
  write: boolean,
  need: ContentsNeed,
  caller: Interruptible | undefined,
): Promise<OpenFile> {
  let awaited: Awaited | undefined;
  let place: Place | undefined;
  for (let id = first, tries = 0; ; ) {
    const known = view.node(id);
    const isPending = known !== undefined && !write && view.isAnnounced(id);
    const shown = view.committedVersion(id);
    if (isPending && (place || resolver.validMs(id) > 0 || lastLookups.found(id, caller)))
      awaited ??= { version: known.version, shown };
    try {
      return await opener.open(id, write, need, caller, awaited !== undefined && meets(shown, awaited));
    } catch (error) {
      // Behind a stand-in, the writer sees to it that one of its saves arrives.
      if (!isPending || shown === NONE) tries++;
      if (codeOf(error) !== "ESTALE" || !known || tries >= MAX_REPLACEMENTS) throw error;
      // Without one, nothing keeps a version under the name when its file is deleted.
      const gone = awaited && isPending && shown === NONE && (await opener.openGone(known, caller));
      if (gone) return gone;
      // A later file may have been found just as it was renamed aside.
      place ??= [known.parent, known.name];
      const successor = await namespace.find([view.resolve(place[0]), place[1]], caller);
      if (!successor) throw new FsError("ENOENT", "the file has been deleted");
      if (!isRegular(successor.mode)) throw error;
      id = successor.id;
    }
  }
}

function meets(version: Id, awaited: Awaited): boolean {
  return version !== awaited.shown && (version === awaited.version || follows(version, awaited.version));
}
