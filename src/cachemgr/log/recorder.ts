import type { Clock } from "../../platform/clock.js";
import { type Attributes, isDirectory, S_IFMT } from "../../protocol/attributes.js";
import { type Id, NONE, ROOT_VOLUME } from "../../protocol/ids.js";
import type { CreateUpdate, RemoveUpdate, SetattrUpdate } from "../../protocol/updates.js";
import type { Contents } from "../contents/blob.js";
import type { View } from "../names/view.js";
import type { IdSource } from "../store/id-source.js";
import {
  type Entry,
  isStore,
  type LoggedStore,
  type LogRecord,
  originOf,
  type Place,
  sharedSeen,
  versionsReplaced,
  volumeOf,
  WAL_SUFFIX,
} from "./entry.js";
import type { Log } from "./log.js";
import { Losses } from "./losses.js";
import { isWorthFinishing, type Starvation } from "./starvation.js";

export type NewNodeFields = Pick<CreateUpdate, "mode" | "uid" | "gid" | "rdev" | "target">;
export type SetattrFields = Omit<SetattrUpdate, "kind" | "id" | "timeNs" | "node">;
export type StoreFields = Pick<LoggedStore, "node" | "timeNs" | "mtimeNs" | "home"> & {
  readonly base: Id;
  /** Missing in a draft of the root volume. */
  readonly volume?: number;
};

/** What a name change does to the rights over a file. */
export type Passage = Pick<LogRecord, "shiftsRights" | "governor">;

/** A new file, and the store that has its contents. Without one, it has just been closed and that store is still to come. */
export interface Heritor {
  readonly node: Id;
  readonly size: number;
  readonly store?: Id;
}

export interface Removal {
  readonly passage?: Passage;
  /** The removed file's contents will stand in for its own, until those have arrived. */
  readonly heir?: Heritor | undefined;
  readonly original?: RemoveUpdate["original"];
}

export interface Move {
  readonly from: Place;
  readonly to: Place;
  readonly replaced: Attributes | undefined;
  /** A program is giving the node new contents from nothing, and has not closed it yet. */
  readonly isBeingWritten: boolean;
  readonly passage: Passage;
}

/** Turns a program's changes into log entries, and takes out of the log whatever they make pointless. */
export class Recorder {
  /** The last update that destroys committed data. */
  #lastDestroyer: Id = NONE;
  readonly losses: Losses;

  constructor(
    private readonly log: Log,
    private readonly view: View,
    private readonly ids: IdSource,
    private readonly clock: Clock,
    private readonly starvation: Starvation,
  ) {
    this.losses = new Losses(log, view, starvation, (directory, mtimeNs) => this.#touch(directory, mtimeNs));
    for (const entry of log.entries()) if (entry.record.destroys) this.#lastDestroyer = entry.id;
  }

  create([directory, name]: Place, fields: NewNodeFields): Entry {
    const { id, timeNs } = this.#stamp();
    const { mode, uid, gid } = fields;
    // An object takes less memory for the fields that its literal names than for those that are spread into it.
    const update: CreateUpdate = { kind: "create", id, timeNs, directory, name, mode, uid, gid };
    Object.assign(update, fields);
    return this.#append(isDirectory(fields.mode) ? { update, isDirectory: true } : { update });
  }

  link(node: Attributes, [directory, name]: Place): Entry {
    const update = { kind: "link" as const, ...this.#stamp(), node: node.id, directory, name };
    return this.#append({ update, links: node.links + 1 });
  }

  remove(node: Attributes, place: Place, { passage, heir, original }: Removal = {}): Entry {
    const [directory, name] = place;
    const loss = this.losses.lose(node, place, heir && { ...heir, isHeir: true });
    if (!loss) return this.#touch(directory, this.clock.wallNs());
    const { seen, links, destroys, origin } = loss;
    const update: RemoveUpdate = { kind: "remove", ...this.#stamp(), node: loss.node, directory, name, seen };
    if (original !== undefined) update.original = original;
    if (heir) update.heir = { node: heir.node, awaits: heir.store ?? update.id };
    if (destroys) this.#lastDestroyer = update.id;
    return this.#append({ update, isDirectory: isDirectory(node.mode), links, destroys, origin, ...passage });
  }

  rename(node: Attributes, { from, to, replaced, isBeingWritten, passage }: Move): Entry {
    const loss = replaced && this.losses.lose(replaced, to, { node: node.id, size: node.size });
    const { id, timeNs } = this.#stamp();
    const store = isBeingWritten ? undefined : this.log.lastStoreOf(node.id, this.view.node(node.id)?.version);
    const awaits = isBeingWritten ? id : store?.id;
    // It may be going aside for an heir. If only its delete were to wait, the name would be without contents meanwhile.
    const isSpared = !replaced && from[0] === to[0] && store !== undefined && this.starvation.outlastsGoingAside(store);
    // The replaced file's contents will stand in for the awaited ones, and so hide any that the node has committed.
    const hides = loss !== undefined && awaits !== undefined && this.view.committedVersion(node.id) !== NONE;
    const destroys = loss && (loss.destroys || hides);
    if (destroys) this.#lastDestroyer = id;
    return this.#append({
      update: {
        kind: "rename",
        id,
        timeNs,
        node: node.id,
        directory: from[0],
        name: from[1],
        toDirectory: to[0],
        toName: to[1],
        replaces: loss && { node: loss.node, seen: loss.seen },
        awaits,
      },
      isDirectory: isDirectory(node.mode),
      links: loss?.links,
      destroys,
      origin: loss?.origin,
      ...((isSpared || (hides && store && this.view.committedSize(node.id) > 0)) && { followsStore: true }),
      ...passage,
    });
  }

  setattr(node: Id, fields: SetattrFields): Entry {
    const update: SetattrUpdate = { kind: "setattr", ...this.#stamp(), node, ...fields };
    const last = this.log.ofNode(node).at(-1);
    const earlier = last?.record.update;
    if (!last || earlier?.kind !== "setattr" || last.started || earlier.xattr) return this.#append({ update });
    if (update.isImplied) update.isImplied = earlier.isImplied;
    update.permissions ??= earlier.permissions;
    update.uid ??= earlier.uid;
    update.gid ??= earlier.gid;
    update.atimeNs ??= earlier.atimeNs;
    update.settled ??= earlier.settled;
    // A name change in a directory may have set its mtime since.
    if (earlier.mtimeNs !== undefined) update.mtimeNs ??= this.view.node(node)?.mtimeNs;
    return this.#supersede(last, { update });
  }

  /**
   * Gives a file's unsent contents the mode and mtime that a program has set since, and returns what is left to set. An mtime
   * that went ahead of them would be shown with the old contents, or with a colleague's, and `rsync` would take those for these.
   */
  restamp(node: Id, fields: SetattrFields): SetattrFields {
    const { permissions, mtimeNs } = fields;
    if (permissions === undefined && mtimeNs === undefined) return fields;
    const store = this.log.lastStoreOf(node, this.view.node(node, true)?.version);
    if (!store || store.maybeSent) return fields;
    const { home, mtimeNs: saved } = store.record.update as LoggedStore;
    const mode = permissions === undefined ? home.mode : (home.mode & S_IFMT) | permissions;
    this.log.restamp(store, { mtimeNs: mtimeNs ?? saved, home: { ...home, mode } });
    return { ...fields, mtimeNs: undefined };
  }

  /** Takes over the pin of `contents`, which were made from version `base`. */
  store({ node, timeNs, mtimeNs, home, base, volume = ROOT_VOLUME }: StoreFields, contents: Contents): Entry {
    const { size } = contents;
    const update: LoggedStore = {
      kind: "store",
      id: this.ids.next(),
      node,
      timeNs,
      mtimeNs,
      home,
      size,
      seen: sharedSeen([base]),
    };
    const partner = this.#partnerOf(home, base);
    const record = partner === undefined ? { update } : { update, partner };
    const last = this.log.get(base);
    if (!last || !isStore(last) || this.#mustStay(last, size, partner)) return this.#append(record, contents, volume);
    update.seen = versionsReplaced([last]);
    return this.#supersede(last, record, contents);
  }

  /** Whether a store is still to be sent, although its file now has a later version of `size` bytes. */
  #mustStay(store: Entry, size: number, partner: Id | undefined): boolean {
    const { order } = this.log;
    const earlier = store.record.update as LoggedStore;
    // An upload that has begun is finished, or a file that is saved often enough would never arrive. Its chunks are reused.
    const isWorthIt = isWorthFinishing(store, size);
    if (store.started && (store.maybeSent || isWorthIt)) return true;
    if (order.isLastChance(store)) return true;
    if (store.refusal) return false;
    if (isWorthIt && this.starvation.hasMissedTurn(store)) return true;
    // A file's first contents may be the copy for whose sake a later delete waits.
    const mayBeCopy = earlier.seen.includes(NONE) || order.sourceOf(store) !== undefined;
    return (mayBeCopy && store.id < this.#lastDestroyer) || order.isFollowed(store) || order.isBetween(store, partner);
  }

  /** A database's write-ahead log, or a log's database. */
  #partnerOf({ directory, name }: StoreFields["home"], base: Id): Id | undefined {
    const isLog = name.endsWith(WAL_SUFFIX);
    if (!isLog && base === NONE) return undefined;
    return this.view.entry(directory, isLog ? name.slice(0, -WAL_SUFFIX.length) : name + WAL_SUFFIX) || undefined;
  }

  /** A store's file may have been deleted, and so cannot be asked for its volume. */
  #append(record: LogRecord, contents?: Contents, known?: number): Entry {
    const { update } = record;
    const volume = known ?? this.view.volumeOf("directory" in update ? update.directory : update.node);
    return this.log.append(volume === ROOT_VOLUME ? record : { ...record, volume }, contents);
  }

  #touch(directory: Id, mtimeNs: bigint): Entry {
    return this.setattr(directory, { mtimeNs, isImplied: true });
  }

  #stamp(): { id: Id; timeNs: bigint } {
    return { id: this.ids.next(), timeNs: this.clock.wallNs() };
  }

  #supersede(old: Entry, record: LogRecord, contents?: Contents): Entry {
    const entry = this.#append({ ...record, origin: originOf(old) }, contents, volumeOf(old));
    this.log.remove(old, false);
    return entry;
  }
}
