import { isDirectory } from "../../protocol/attributes.js";
import type { Id } from "../../protocol/ids.js";
import type { View } from "./view.js";

const MAX_LOOKED_AT = 5000;

/**
 * The cached directories into which a program may go next, having been in `earlier` and now in `here`. They are those below `here`,
 * then those below its parent, and so on up to the first directory that also has one of `earlier`.
 */
export function* neighboursOf(view: View, here: Id, earlier: Iterable<Id>): Generator<Id> {
  const shared = new Set([...earlier].flatMap((id) => view.ancestry(id).map((node) => node.id)));
  let left = MAX_LOOKED_AT;

  /** Programs tend to go on in the order of a listing, so what follows `done` comes first. */
  function* below(directory: Id, done?: Id): Generator<Id> {
    if ((view.node(directory)?.links ?? 0) <= 2) return;
    const found: Id[] = [];
    for (const [, id] of view.entries(directory)) {
      if (--left < 0) break;
      if (isDirectory(view.node(id)?.mode ?? 0)) found.push(id);
    }
    const at = done === undefined ? -1 : found.indexOf(done);
    const others = [...found.slice(at + 1), ...found.slice(0, Math.max(0, at))];
    yield* others;
    for (const id of others) yield* below(id);
  }

  yield* below(here);
  for (const { id, parent } of view.ancestry(here)) {
    if (shared.has(id)) return;
    yield parent;
    yield* below(parent, id);
  }
}
