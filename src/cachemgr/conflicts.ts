import type { Timer } from "../platform/clock.js";
import type { Platform } from "../platform/platform.js";
import { type Attributes, isDirectory } from "../protocol/attributes.js";
import { codeOf, FsError } from "../protocol/errors.js";
import { type Id, isReadOnly, NONE, ROOT_VOLUME } from "../protocol/ids.js";
import { PATIENCE_MS } from "../protocol/limits.js";
import { nameToText } from "../protocol/names.js";
import type { ConflictReport } from "./client.js";
import type { OpenFiles } from "./files/open-files.js";
import type { Place } from "./log/entry.js";
import type { Recorder } from "./log/recorder.js";
import type { Metadata } from "./names/metadata.js";
import type { Namespace } from "./names/namespace.js";
import type { Resolver } from "./names/resolver.js";
import type { Rights } from "./names/rights.js";
import type { View } from "./names/view.js";
import type { Observers } from "./observers.js";
import type { Link, Reply } from "./session/link.js";
import type { Sessions } from "./session/sessions.js";
import { pathIn } from "./status.js";
import type { Store } from "./store/store.js";
import { Table } from "./store/table.js";
import { ignore, SharedRequests } from "./waiting.js";
import type { Completion } from "./writeback/completion.js";

const MAX_LISTED = 10_000;
const REFRESH_DELAY_MS = 100;
/** A refresh fetches the whole list, so the pause before the next that nobody has asked for grows with it. */
const PAUSE_MS_PER_CONFLICT = 2;

export interface ConflictParts {
  readonly platform: Platform;
  readonly store: Store;
  readonly sessions: Sessions;
  readonly metadata: Metadata;
  readonly view: View;
  readonly resolver: Resolver;
  readonly namespace: Namespace;
  readonly files: OpenFiles;
  readonly rights: Rights;
  readonly recorder: Recorder;
  readonly completion: Completion;
  readonly observers: Observers;
}

/** The conflicts that the server has marked, as last heard, and the ways to settle them. */
export class Conflicts {
  readonly #table: Table<ConflictReport[]>;
  readonly #refreshes = new SharedRequests<number>();
  /** By volume. */
  readonly #known: Map<number, ConflictReport[]>;
  readonly #due = new Map<number, Timer>();
  readonly #refreshedAtMs = new Map<number, number>();
  #closed = false;

  constructor(private readonly parts: ConflictParts) {
    this.#table = new Table(parts.store, "conflicts");
    this.#known = new Map(
      [...this.#table.rows()].map(([key, known]) => [Number(key.split(".")[1] ?? ROOT_VOLUME), known]),
    );
  }

  /** Without those that the log has settled. */
  known(): ConflictReport[] {
    const { view } = this.parts;
    return [...this.#known.values()].flat().filter(({ id }) => {
      const node = view.node(id);
      return !node || !view.hasUpdates(id) || (node.links > 0 && node.conflict !== undefined);
    });
  }

  async current(): Promise<ConflictReport[]> {
    const { sessions } = this.parts;
    const volumes = new Set([...sessions.awake().map(({ volume }) => volume), ...this.#known.keys()]);
    const refresh = (volume: number): Promise<unknown> =>
      sessions.at(volume).attempt(PATIENCE_MS, () => this.#refresh(volume));
    await Promise.all([...volumes].filter((volume) => !isReadOnly(volume)).map(refresh));
    return this.known();
  }

  changed(volume: number): void {
    if (this.#closed || this.#due.has(volume)) return;
    const { clock } = this.parts.platform;
    const sinceMs = clock.nowMs() - (this.#refreshedAtMs.get(volume) ?? Number.NEGATIVE_INFINITY);
    const pauseMs = (this.#known.get(volume)?.length ?? 0) * PAUSE_MS_PER_CONFLICT;
    const timer = clock.after(Math.max(REFRESH_DELAY_MS, pauseMs - sinceMs), () => {
      this.#due.delete(volume);
      this.#refresh(volume).catch(ignore);
    });
    this.#due.set(volume, timer);
  }

  close(): void {
    this.#closed = true;
    for (const timer of this.#due.values()) timer.cancel();
  }

  async settle(id: Id, keep: "copy" | "original" | "both"): Promise<void> {
    const { resolver, view, recorder, completion, observers } = this.parts;
    // The cache may never have met the node, and so not know its volume.
    for (const [volume, known] of this.#known)
      if (known.some((report) => report.id === id)) this.parts.metadata.expect(id, volume);
    await resolver.node(id);
    const node = view.node(id);
    if (!node?.conflict || node.links === 0) throw new FsError("ENOENT", "that conflict has been settled already");
    const { wanted } = node.conflict;
    if (keep === "both") await this.parts.rights.demandChange(node, false, undefined);
    if (keep === "both") await completion.logged(recorder.setattr(id, { settled: true }));
    else if (wanted === undefined) throw new FsError("EINVAL", 'that conflict left no copy; settle it with "both"');
    else await this.#choose(node, [node.parent, wanted], keep);
    await observers.invalidate({ nodes: [id], directories: [node.parent] });
  }

  async #choose(copy: Attributes, wanted: Place, keep: "copy" | "original"): Promise<void> {
    const { namespace, files } = this.parts;
    const place: Place = [copy.parent, copy.name];
    const original = await namespace.find(wanted, undefined);
    if (keep === "original" && !original)
      throw new FsError("ENOENT", "the original is gone, so the copy is all that is left; keep the copy, or both");
    if (isDirectory(copy.mode) ? original || keep === "original" : keep === "copy" && isDirectory(original?.mode ?? 0))
      throw new FsError("EISDIR", "that would delete a directory; keep both, then move or remove what you do not want");
    // The copy may have come from that very descriptor, whose further saves would then go nowhere.
    if (keep === "copy" && original && files.of(original.id).some(({ writers }) => writers > 0))
      throw new FsError("EBUSY", "a program has the file open for writing; close it there first");
    if (keep === "copy") await namespace.rename(place, wanted, false, undefined);
    else await namespace.remove(place, false, undefined, wanted[1]);
  }

  #refresh(volume: number): Promise<void> {
    const list = async (link: Link): Promise<ConflictReport[]> => {
      const known: ConflictReport[] = [];
      for (let after: Id | undefined = NONE; after !== undefined && known.length < MAX_LISTED; ) {
        const page: Reply<"conflicts"> = await link.call("conflicts", { after }, "revalidate").reply;
        known.push(
          ...page.conflicts.flatMap(({ node, path }) => reportOf(node, pathIn(this.parts.view, volume, path))),
        );
        after = page.next;
      }
      return known;
    };
    const refresh = async (): Promise<void> => {
      this.#refreshedAtMs.set(volume, this.parts.platform.clock.nowMs());
      const known = await this.parts.sessions
        .at(volume)
        .withLink(list)
        .catch((error: unknown) => (codeOf(error) === "ESTALE" ? [] : Promise.reject(error)));
      const key = volume === ROOT_VOLUME ? "known" : `known.${volume}`;
      if (known.length > 0) {
        this.#table.set(key, known);
        this.#known.set(volume, known);
      } else if (this.#known.delete(volume)) this.#table.delete(key);
    };
    return this.#refreshes.run(volume, () => false, refresh);
  }
}

function reportOf({ id, conflict }: Attributes, path: string): ConflictReport[] {
  if (!conflict) return [];
  const { kind, deviceName, timeNs, wanted } = conflict;
  const report = { id, path, kind, deviceName, time: new Date(Number(timeNs / 1_000_000n)).toISOString() };
  return [wanted ? { ...report, original: path.slice(0, path.lastIndexOf("/") + 1) + nameToText(wanted) } : report];
}
