import { type Id, NONE, ROOT_VOLUME } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { StoreUpdate, Update } from "../../protocol/updates.js";
import type { Contents } from "../contents/blob.js";

/** A store is chunked only when its turn comes. */
export type LoggedStore = Omit<StoreUpdate, "digest" | "inline">;
export type LoggedUpdate = Exclude<Update, StoreUpdate> | LoggedStore;

/** An update, with what the client must remember to show its effect and to order it. */
export interface LogRecord {
  readonly update: LoggedUpdate;
  /** The root volume if missing. */
  readonly volume?: number;
  /** The oldest update whose effect this one has taken over. */
  readonly origin?: Id;
  /** The node, and what a rename replaces, is a directory. */
  readonly isDirectory?: boolean;
  /** The link count that it leaves: of the node that it links or removes, or that a rename replaces. */
  readonly links?: number;
  /** It removes the last link to data that is, or may be, committed. */
  readonly destroys?: boolean;
  /** It may change this user's right to read or write a file, so no store of that file passes it, either way. */
  readonly shiftsRights?: boolean;
  /**
   * It follows its file's store. Either it puts a file with committed contents in another's place, where a stand-in would hide
   * those, or it moves one aside whose store is spared.
   */
  readonly followsStore?: boolean;
  /** Of a store to a SQLite database or its write-ahead log: the other of the two. Together they are sound only in the states that they have had. */
  readonly partner?: Id;
  /** The governor that it leaves to a file with further links, or 0 for the file's parent. */
  readonly governor?: Id;
}

const FLAGS = [
  "maybeSent",
  "attempted",
  "started",
  "overtaken",
  "urgent",
  "pulled",
  "offline",
  "exclusive",
  "inDoubt",
  "exposed",
] as const satisfies readonly (keyof Entry)[];

/** A log may hold hundreds of thousands, so the booleans, which are all listed in `FLAGS`, share one field. */
export class Entry {
  /** The server may have it, so its effect cannot be taken back. */
  declare maybeSent: boolean;
  /** The server may have parts of its contents. */
  declare attempted: boolean;
  /** It is on its way now. */
  declare started: boolean;
  /** Another client has changed what it touches since it was sent, perhaps after it was committed. */
  declare overtaken: boolean;
  /** It goes ahead of the backlog. */
  declare urgent: boolean;
  /** A colleague waits for it, so it also goes ahead of what is only urgent. */
  declare pulled: boolean;
  /** It was made with no server in reach, so it keeps its place in the backlog, even if shared, until it is pulled. */
  declare offline: boolean;
  /** A program waits to hear whether its name was free. */
  declare exclusive: boolean;
  /** It is on its way as an exclusive create, and may be refused although its program has stopped waiting. */
  declare inDoubt: boolean;
  /** An earlier session may have delivered it, so others may know a node that it creates. */
  declare exposed: boolean;
  refusal: { readonly code: string; readonly message: string } | undefined;
  #flags = 0;

  static {
    for (const [index, name] of FLAGS.entries()) {
      const bit = 1 << index;
      Object.defineProperty(Entry.prototype, name, {
        get(this: Entry): boolean {
          return (this.#flags & bit) !== 0;
        },
        set(this: Entry, isSet: boolean): void {
          this.#flags = isSet ? this.#flags | bit : this.#flags & ~bit;
        },
      });
    }
  }

  constructor(
    public record: LogRecord,
    /** A store's contents, pinned. */
    readonly contents: Contents | undefined,
  ) {
    this.offline = true;
  }

  get id(): Id {
    return this.record.update.id;
  }
}

export type Place = readonly [directory: Id, name: Name];

export const WAL_SUFFIX = "-wal";
/** What SQLite applies to the database of that name when it next opens it. */
export const JOURNAL_SUFFIXES: readonly string[] = [WAL_SUFFIX, "-journal"];

const MAX_SEEN = 200;
const SEEN_NONE = Object.freeze([NONE]) as Id[];

/** The first stores of all files share one list. */
export function sharedSeen(seen: Id[]): Id[] {
  return seen.length === 1 && seen[0] === NONE ? SEEN_NONE : seen;
}

/** The versions that the server may have when these stores are dropped or have committed, and `others`. */
export function versionsReplaced(stores: readonly Entry[], others: readonly Id[] = []): Id[] {
  const seen = new Set(others);
  for (const { id, maybeSent, record } of stores) {
    if (record.update.kind === "store") for (const version of record.update.seen) seen.add(version);
    if (maybeSent) seen.add(id);
  }
  const all = [...seen];
  return all.length > MAX_SEEN ? [...all.slice(0, MAX_SEEN / 2), ...all.slice(-MAX_SEEN / 2)] : all;
}

export function nodeOf(update: LoggedUpdate): Id {
  return update.kind === "create" ? update.id : update.node;
}

/** The node that loses a link. */
export function victimOf(update: LoggedUpdate): Id | undefined {
  if (update.kind === "remove") return update.node;
  return update.kind === "rename" ? update.replaces?.node : undefined;
}

/** The node that takes that one's place. */
export function successorOf(update: LoggedUpdate): Id | undefined {
  if (update.kind === "remove") return update.heir?.node;
  return update.kind === "rename" && update.replaces ? update.node : undefined;
}

export function nodesOf(update: LoggedUpdate): Id[] {
  return update.kind === "rename" && update.replaces ? [update.node, update.replaces.node] : [nodeOf(update)];
}

export function placesOf(update: LoggedUpdate): Place[] {
  if (update.kind === "store" || update.kind === "setattr") return [];
  const from: Place = [update.directory, update.name];
  return update.kind === "rename" ? [from, [update.toDirectory, update.toName]] : [from];
}

/** Every node and directory that the update changes. */
export function touchedBy(update: LoggedUpdate): Id[] {
  return [...nodesOf(update), ...placesOf(update).map(([directory]) => directory)];
}

/** The node that an update leaves in one of its places, or 0 for none. */
export function nodeLeftAt(update: LoggedUpdate, directory: Id, name: Name): Id {
  if (update.kind === "create") return update.id;
  if (update.kind === "rename") return update.toDirectory === directory && update.toName === name ? update.node : NONE;
  return update.kind === "link" ? update.node : NONE;
}

/** The size of the extended attribute or the link's target that an update carries. */
export function valueBytesOf(update: LoggedUpdate): number {
  if (update.kind === "setattr") return update.xattr?.value?.length ?? 0;
  return update.kind === "create" ? (update.target?.length ?? 0) : 0;
}

export function volumeOf(entry: Entry): number {
  return entry.record.volume ?? ROOT_VOLUME;
}

export function isStore(entry: Entry): boolean {
  return entry.record.update.kind === "store";
}

export function originOf(entry: Entry): Id {
  return entry.record.origin ?? entry.id;
}

/** The update with `alias` applied to every node that it names. */
export function aliased(update: LoggedUpdate, alias: (id: Id) => Id): LoggedUpdate {
  switch (update.kind) {
    case "create":
      return { ...update, directory: alias(update.directory) };
    case "link":
    case "remove":
      return { ...update, node: alias(update.node), directory: alias(update.directory) };
    case "rename":
      return {
        ...update,
        node: alias(update.node),
        directory: alias(update.directory),
        toDirectory: alias(update.toDirectory),
        replaces: update.replaces && { ...update.replaces, node: alias(update.replaces.node) },
      };
    case "setattr":
      return { ...update, node: alias(update.node) };
    case "store":
      return { ...update, node: alias(update.node), home: { ...update.home, directory: alias(update.home.directory) } };
  }
}
