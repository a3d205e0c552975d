import { type Attributes, stamp } from "../../protocol/attributes.js";
import type { Unsent } from "../../protocol/grants.js";
import { type Id, NONE, ROOT_ID, ROOT_VOLUME } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import { volumeOf } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { Metadata } from "./metadata.js";
import { Overlay } from "./overlay.js";

/** Hears of whatever the log or the cached state may have changed in the view. */
export interface ViewWatcher {
  nameChanged(directory: Id, name: Name): void;
  nodeChanged(id: Id): void;
}

/**
 * The file system as this client's programs see it: the server's state, as cached, with the log laid over it. The two are
 * never mixed in storage, so news from the server cannot disturb an unsent update, and an update that commits in another
 * way than it asked simply leaves the log.
 */
export class View {
  /** Nodes that the server has merged into others. */
  readonly #aliases = new Map<Id, { readonly into: Id; readonly asOf: number }>();
  readonly #overlay = new Overlay();

  constructor(
    private readonly metadata: Metadata,
    private readonly log: Log,
    private readonly unsentOf: (id: Id) => Unsent | undefined,
  ) {}

  watch(watcher: ViewWatcher): void {
    this.log.watcher = this.metadata.watcher = watcher;
  }

  resolve(id: Id): Id {
    const alias = this.#aliases.get(id);
    // Another client's edit can bring a merged file back under its old identifier.
    return alias && (this.metadata.get(id)?.node.change ?? 0) <= alias.asOf ? alias.into : id;
  }

  alias(merged: ReadonlyMap<Id, Id>, asOf: number): void {
    for (const [from, into] of merged) {
      this.#aliases.set(from, { into, asOf });
      this.log.watcher?.nodeChanged(from);
    }
    this.log.redirect(merged);
  }

  /**
   * Callers must not change the result. A node that the log has deleted has no links. With `readable`, contents that a
   * colleague has only announced are left out.
   */
  node(id: Id, readable = false): Attributes | undefined {
    const committed = this.#committed(id);
    const entries = this.log.ofNode(id);
    const changes = this.log.ofDirectory(id);
    const unsent = readable ? undefined : this.unsentOf(id);
    if (entries.length === 0 && !changes && !unsent) return committed;

    const node = this.#overlay.of(committed, unsent, entries);
    if (node && changes) {
      stamp(node, changes.latest.id, changes.latest.timeNs, changes.latest.timeNs);
      if (node.links > 0) node.links = Math.max(2, node.links + changes.subdirectories);
    }
    return node;
  }

  volumeOf(id: Id): number {
    if (this.metadata.mounts.isEmpty) return ROOT_VOLUME;
    const logged = this.log.ofNode(id)[0];
    return logged ? volumeOf(logged) : (this.metadata.volumeOf(id) ?? ROOT_VOLUME);
  }

  /** The root of the volume that has this number, if it has been seen. */
  rootOf(volume: number): Id | undefined {
    return volume === ROOT_VOLUME ? ROOT_ID : this.metadata.mounts.ofVolume(volume)?.root;
  }

  isRoot(id: Id): boolean {
    return id === ROOT_ID || this.metadata.mounts.ofRoot(id) !== undefined;
  }

  /** Whether a colleague has announced contents for it that are not committed. */
  isAnnounced(id: Id): boolean {
    return this.unsentOf(id) !== undefined;
  }

  hasUpdates(id: Id): boolean {
    return this.log.ofNode(id).length > 0;
  }

  committedVersion(id: Id): Id {
    return this.metadata.get(id)?.node.version ?? NONE;
  }

  committedSize(id: Id): number {
    return this.metadata.get(id)?.node.size ?? 0;
  }

  /** Whether the node exists only in the log, so that nothing about it has to be asked. */
  isLocal(id: Id): boolean {
    return this.log.get(id)?.record.update.kind === "create";
  }

  /** The node under a name, or 0. Undefined if that is not cached. */
  entry(directory: Id, name: Name): Id | undefined {
    return (
      this.log.nodeAt(directory, name) ??
      this.metadata.entry(directory, name)?.node ??
      (this.isLocal(directory) ? NONE : undefined)
    );
  }

  /** The node under a name, or the one that it has been merged into. 0 if there is none, or that is not cached. */
  resolvedEntry(directory: Id, name: Name): Id {
    return this.resolve(this.entry(directory, name) ?? NONE);
  }

  /** In no particular order. */
  *entries(directory: Id): Generator<[Name, Id]> {
    // A copy, so that a caller may pause while entries pass from the log into the cache.
    const changed = new Map<Name, Id | undefined>();
    for (const name of this.log.ofDirectory(directory)?.names.keys() ?? [])
      changed.set(name, this.log.nodeAt(directory, name));
    for (const entry of this.metadata.entries(directory)) if (!changed.has(entry[0])) yield entry;
    for (const [name, node] of changed) if (node) yield [name, node];
  }

  /** The node, then the directories above it as far as they are known, without the root. */
  ancestry(id: Id): Attributes[] {
    // Another client's move and one in the log can make a cycle, until the server has judged them.
    const nodes = new Map<Id, Attributes>();
    for (let node = this.node(id); node && node.id !== ROOT_ID && !nodes.has(node.id); ) {
      nodes.set(node.id, node);
      node = this.node(this.resolve(node.parent));
    }
    return [...nodes.values()];
  }

  pathOf(id: Id): Name[] {
    return this.ancestry(id)
      .map((node) => node.name)
      .reverse();
  }

  /** A volume's root is where its mount point is. Until it has been fetched, it looks like that mount point too. */
  #committed(id: Id): Attributes | undefined {
    const node = this.metadata.get(id)?.node;
    const junction = node?.parent ? undefined : this.metadata.mounts.ofRoot(id);
    if (!junction) return node;
    const point = this.metadata.get(junction.point)?.node;
    if (!point) return node && { ...node, name: `volume-${junction.volume}` };
    const { mount, access, parent, name, ...likeness } = point;
    return { ...(node ?? { ...likeness, id, volume: junction.volume }), parent, name };
  }
}
