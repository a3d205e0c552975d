import { type Attributes, isDirectory, isRegular } from "../../protocol/attributes.js";
import type { Unsent } from "../../protocol/grants.js";
import { type Id, NONE } from "../../protocol/ids.js";
import type { RemoveUpdate } from "../../protocol/updates.js";
import type { View } from "../names/view.js";
import { recent } from "../recent.js";
import { type Entry, isStore, originOf, type Place, placesOf, versionsReplaced, WAL_SUFFIX } from "./entry.js";
import type { Log } from "./log.js";
import { isWorthFinishing, type Starvation } from "./starvation.js";

const MAX_GIVEN_UP = 1000;

/** What an update must say about the link that it takes away. */
interface Loss {
  readonly node: Id;
  readonly seen: Id[];
  readonly links: number;
  readonly destroys: boolean;
  readonly origin?: Id;
}

/** The file that takes a lost one's place. */
interface Successor {
  readonly node: Id;
  readonly size: number;
  readonly isHeir?: boolean;
}

/** Takes out of the log what a delete or a replacement makes pointless, and says what is left for the server to hear. */
export class Losses {
  /** The last contents of files that were replaced before those had been sent. */
  readonly #givenUp = recent<Id, Unsent>(MAX_GIVEN_UP);

  constructor(
    private readonly log: Log,
    private readonly view: View,
    private readonly starvation: Starvation,
    /** Gives a directory the mtime of name changes that have cancelled out. */
    private readonly touch: (directory: Id, mtimeNs: bigint) => void,
  ) {}

  /** What a file last held, if it has been replaced and that will never be sent. A colleague may yet find it under its name. */
  givenUp(file: Id): Unsent | undefined {
    return this.#givenUp.get(file);
  }

  /** Takes one link from a node. Undefined if that leaves the server nothing to hear. */
  lose(node: Attributes, place: Place, successor: Successor | undefined): Loss | undefined {
    const links = isDirectory(node.mode) ? 0 : node.links - 1;
    // If others have removed the other links, this was not meant to destroy anything.
    if (links > 0) return { node: node.id, seen: [], links, destroys: false };

    const entries = [...this.log.ofNode(node.id)];
    const stores = entries.filter(isStore);
    const committed = this.view.committedVersion(node.id);
    const seen = stores.length > 0 ? versionsReplaced(stores) : [node.version];
    const replacing = entries.filter(
      ({ record: { update } }) => update.kind === "rename" && update.node === node.id && update.replaces,
    );
    const bequest = this.log.order.bequestTo(node.id);
    const isOnItsWay = (store: Entry): boolean => store.started && store.maybeSent;
    const spared = stores.findLast((store) => this.#outlasts(store, successor));
    if (successor && stores[0] && !spared && !stores.some(isOnItsWay))
      this.starvation.passOn(stores[0], successor.node, successor.isHeir === true);
    if (!spared && this.#isUnknownToServer(node.id, entries)) {
      if (!bequest && replacing.every((entry) => endsAt(entry, entries, place)))
        return this.#cancel(entries, replacing[0], place);
      if (bequest && replacing.length === 0 && this.#isLastAt(bequest, entries, place)) {
        this.#cancel(entries, undefined, place);
        return this.#takeBack(bequest);
      }
    }
    const hasContents = committed !== NONE || stores.some((store) => store.maybeSent || store === spared);
    const isNeeded = (store: Entry): boolean =>
      hasContents &&
      place[1].endsWith(WAL_SUFFIX) &&
      !store.refusal &&
      this.log.order.isBetween(store, store.record.partner);
    // One that stays has seen only the store before it.
    const lastKept = stores.findLastIndex((store) => isOnItsWay(store) || store === spared || isNeeded(store));
    const { version, size, mtimeNs, ctimeNs } = node;
    if (successor && lastKept + 1 < stores.length) this.#givenUp.set(node.id, { version, size, mtimeNs, ctimeNs });
    for (const store of stores.slice(lastKept + 1)) this.log.remove(store, false);
    const kept = stores[lastKept];
    return {
      node: node.id,
      seen: kept && !seen.includes(kept.id) ? [...seen, kept.id] : seen,
      links,
      destroys: isRegular(node.mode) && (hasContents || replacing.length > 0 || bequest !== undefined),
      origin: stores[0] && originOf(stores[0]),
    };
  }

  /** Whether a store is to be sent although its file is lost, since otherwise none of a series ever would be. */
  #outlasts(store: Entry, successor: Successor | undefined): boolean {
    if (!successor) return this.starvation.outlastsDelete(store);
    if (!isWorthFinishing(store, successor.size)) return false;
    return successor.isHeir ? this.log.order.isFollowed(store) : this.starvation.outlastsReplacement(store);
  }

  #isUnknownToServer(id: Id, entries: readonly Entry[]): boolean {
    const isOnlyItsOwn = ({ maybeSent, record: { update } }: Entry): boolean =>
      !maybeSent && (update.kind !== "rename" || update.node === id);
    return this.log.get(id) !== undefined && entries.every(isOnlyItsOwn) && !this.log.ofDirectory(id);
  }

  /** Takes a node's whole life out of the log. If it had replaced another, that one is what is now lost. */
  #cancel(entries: readonly Entry[], replacing: Entry | undefined, place: Place): Loss | undefined {
    const elsewhere = new Map<Id, bigint | undefined>();
    for (const { record } of entries)
      for (const [directory] of placesOf(record.update))
        if (directory !== place[0]) elsewhere.set(directory, this.view.node(directory)?.mtimeNs);
    for (const entry of entries) this.log.remove(entry, false);
    for (const [directory, mtimeNs] of elsewhere)
      if (mtimeNs !== undefined && this.view.node(directory)?.links) this.touch(directory, mtimeNs);
    const update = replacing?.record.update;
    if (!replacing || update?.kind !== "rename" || !update.replaces) return undefined;
    return { ...update.replaces, links: 0, destroys: replacing.record.destroys ?? false, origin: originOf(replacing) };
  }

  /** Whether an unsent entry is the last to change a name, apart from `others`. */
  #isLastAt(entry: Entry, others: readonly Entry[], place: Place): boolean {
    return !entry.maybeSent && this.log.ofName(...place).findLast((other) => !others.includes(other)) === entry;
  }

  /** An heir has been cancelled under the name at which its forerunner was deleted. That delete moves to now, for the next heir. */
  #takeBack(bequest: Entry): Loss {
    const { node, seen } = bequest.record.update as RemoveUpdate;
    this.log.remove(bequest, false);
    return { node, seen, links: 0, destroys: bequest.record.destroys ?? false, origin: originOf(bequest) };
  }
}

/** Whether a rename took the last link of what it replaced, and is the last thing that changed its node's names. */
function endsAt(rename: Entry, entries: readonly Entry[], [directory, name]: Place): boolean {
  const { update, links } = rename.record;
  const isLast = rename === entries.findLast((entry) => placesOf(entry.record.update).length > 0);
  return (
    isLast && links === 0 && update.kind === "rename" && update.toDirectory === directory && update.toName === name
  );
}
