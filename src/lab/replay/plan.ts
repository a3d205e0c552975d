/** Turns a trace's events into steps, each of which says what it must not be reordered with. */
import { parentOf, type TraceEvent } from "../traces/event.js";
import { type Entry, Model } from "../traces/model.js";
import { readSpool } from "../traces/spool.js";
import type { Trace } from "../traces/trace.js";

/** A path stands for a name, a path and a slash for a listing, a number for a handle, and an entry for its contents. */
export type Resource = string | number | Entry;

export interface Step {
  readonly event: TraceEvent;
  readonly entry: Entry | undefined;
  readonly isDirectory: boolean;
  /** Steps that only share a resource may pass each other. */
  readonly shared: readonly Resource[];
  readonly exclusive: readonly Resource[];
}

function stepOf(event: TraceEvent, entry: Entry | undefined, isDirectory: boolean): Step {
  const shared: Resource[] = [];
  const exclusive: Resource[] = [];
  const use = (path: string, changes: boolean): void => {
    (changes ? exclusive : shared).push(path);
    // Changes to different names commute, and a listing commutes with none of them.
    if (changes) shared.push(`${parentOf(path)}/`);
    for (let above = parentOf(path); above !== ""; above = parentOf(above)) shared.push(above);
  };
  const { op } = event;
  const onlyLooks = op === "stat" || op === "list" || op === "touch" || (op === "open" && !event.create);
  if ("path" in event) use(event.path, !onlyLooks);
  if (op === "rename") use(event.to, true);
  if (op === "list") exclusive.push(`${event.path}/`);
  if ("handle" in event) exclusive.push(event.handle);
  const changesContents = op === "write" || op === "truncate" || (op === "open" && event.truncate);
  if (entry) (changesContents ? exclusive : shared).push(entry);
  return { event, entry, isDirectory, shared, exclusive };
}

export function* planOf(trace: Trace): Generator<Step> {
  const model = new Model();
  const isDropped = (entry: Entry | undefined): boolean => entry !== undefined && trace.dropped.has(entry.serial);
  for (const event of readSpool(trace.spool)) {
    const replaced = event.op === "rename" ? model.known(event.to) : undefined;
    const entry = model.apply(event);
    if (isDropped(entry)) {
      // A file that is left out still takes the place of one that is not.
      const displaces =
        event.op === "rename" ? replaced && !isDropped(replaced) && !event.error : event.op === "outside";
      if (displaces && "path" in event) {
        const { line, timeMs, process } = event;
        const path = event.op === "rename" ? event.to : event.path;
        yield stepOf({ op: "outside", path, line, timeMs, process }, replaced, false);
      }
      continue;
    }
    if (trace.dropped.size > 0 && event.error === "ENOTEMPTY") continue;
    // A listing is known only if the trace made the directory, and nothing is left out of it.
    if (event.op === "list" && (entry?.home || trace.dropped.size > 0)) event.count = undefined;
    yield stepOf(
      event,
      entry,
      entry !== undefined && (entry.type === "directory" || trace.directories.has(entry.serial)),
    );
  }
}
