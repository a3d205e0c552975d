import type { Platform } from "../platform/platform.js";
import { type Attributes, isDirectory } from "../protocol/attributes.js";
import { FsError } from "../protocol/errors.js";
import { type Id, NONE } from "../protocol/ids.js";
import { PATIENCE_MS } from "../protocol/limits.js";
import { type Name, nameToText } from "../protocol/names.js";
import type { ConflictReport } from "./client.js";
import type { Place } from "./log/entry.js";
import type { Recorder } from "./log/recorder.js";
import type { Namespace } from "./names/namespace.js";
import type { Resolver } from "./names/resolver.js";
import type { View } from "./names/view.js";
import type { Observers } from "./observers.js";
import type { Session } from "./session/session.js";
import type { Store } from "./store/store.js";
import { Table } from "./store/table.js";
import { ignore, SharedRequests } from "./waiting.js";
import type { Completion } from "./writeback/completion.js";

const MAX_LISTED = 10_000;
const REFRESH_DELAY_MS = 100;

export interface ConflictParts {
  readonly platform: Platform;
  readonly store: Store;
  readonly session: Session;
  readonly view: View;
  readonly resolver: Resolver;
  readonly namespace: Namespace;
  readonly recorder: Recorder;
  readonly completion: Completion;
  readonly observers: Observers;
}

/** The conflicts that the server has marked, as last heard, and the ways to settle them. */
export class Conflicts {
  readonly #table: Table<ConflictReport[]>;
  readonly #refreshes = new SharedRequests<"all">();
  #known: ConflictReport[];
  #isDue = false;

  constructor(private readonly parts: ConflictParts) {
    this.#table = new Table(parts.store, "conflicts");
    this.#known = this.#table.get("known") ?? [];
  }

  /** Without those that the log has settled. */
  known(): ConflictReport[] {
    const { view } = this.parts;
    return this.#known.filter(({ id }) => {
      const node = view.node(id);
      return !node || !view.hasUpdates(id) || (node.links > 0 && node.conflict !== undefined);
    });
  }

  async current(): Promise<ConflictReport[]> {
    await this.parts.session.attempt(PATIENCE_MS, () => this.#refresh());
    return this.known();
  }

  changed(): void {
    if (this.#isDue) return;
    this.#isDue = true;
    this.parts.platform.clock.after(REFRESH_DELAY_MS, () => {
      this.#isDue = false;
      this.#refresh().catch(ignore);
    });
  }

  async settle(id: Id, keep: "copy" | "original" | "both"): Promise<void> {
    const { resolver, view, recorder, completion, observers } = this.parts;
    await resolver.node(id);
    const node = view.node(id);
    if (!node?.conflict || node.links === 0) throw new FsError("ENOENT", "that conflict has been settled already");
    const { wanted } = node.conflict;
    if (keep === "both") await completion.logged(recorder.setattr(id, { settled: true }));
    else if (wanted === undefined) throw new FsError("EINVAL", 'that conflict left no copy; settle it with "both"');
    else await this.#choose(node, [node.parent, wanted], keep);
    await observers.invalidate({ nodes: [id], directories: [node.parent] });
  }

  async #choose(copy: Attributes, wanted: Place, keep: "copy" | "original"): Promise<void> {
    const { namespace } = this.parts;
    const place: Place = [copy.parent, copy.name];
    const original = await namespace.find(wanted, undefined);
    if (keep === "original" && !original)
      throw new FsError("ENOENT", "the original is gone, so the copy is all that is left; keep the copy, or both");
    if (isDirectory(copy.mode) ? original || keep === "original" : keep === "copy" && isDirectory(original?.mode ?? 0))
      throw new FsError("EISDIR", "that would delete a directory; keep both, then move or remove what you do not want");
    if (keep === "copy") await namespace.rename(place, wanted, false, undefined);
    else await namespace.remove(place, false, undefined);
  }

  #refresh(): Promise<void> {
    const list = (): Promise<void> =>
      this.parts.session.withLink(async (link) => {
        const known: ConflictReport[] = [];
        for (let more = true; more && known.length < MAX_LISTED; ) {
          const page = await link.call("conflicts", { after: known.at(-1)?.id ?? NONE }, "revalidate").reply;
          known.push(...page.conflicts.flatMap(({ node, path }) => reportOf(node, path)));
          more = page.more && page.conflicts.length > 0;
        }
        if (known.length + this.#known.length > 0) this.#table.set("known", known);
        this.#known = known;
      });
    return this.#refreshes.run("all", () => false, list);
  }
}

function reportOf({ id, conflict }: Attributes, rawPath: Name): ConflictReport[] {
  if (!conflict) return [];
  const path = nameToText(rawPath).replace(/^\//, "");
  const { kind, deviceName, timeNs, wanted } = conflict;
  const report = { id, path, kind, deviceName, time: new Date(Number(timeNs / 1_000_000n)).toISOString() };
  return [wanted ? { ...report, original: path.slice(0, path.lastIndexOf("/") + 1) + nameToText(wanted) } : report];
}
