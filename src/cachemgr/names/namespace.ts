import { Right } from "../../protocol/access.js";
import {
  type Attributes,
  isDirectory,
  isMode,
  isRegular,
  isSnapshotDirectory,
  isSymlink,
} from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, isReadOnly, NONE, snapshotsOf } from "../../protocol/ids.js";
import { MAX_DEPTH, MAX_LINKS, MAX_SYMLINK_BYTES } from "../../protocol/limits.js";
import { checkName, isBytes, type Name, SNAPSHOTS_NAME } from "../../protocol/names.js";
import type { DirectoryListing, Interruptible, NewNode } from "../file-system.js";
import type { OpenFile } from "../files/open-file.js";
import type { OpenFiles } from "../files/open-files.js";
import type { Opener } from "../files/opener.js";
import type { Place } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { NewNodeFields, Passage, Recorder } from "../log/recorder.js";
import type { Completion } from "../writeback/completion.js";
import type { Replacements } from "../writeback/replacements.js";
import type { Writeback } from "../writeback/writeback.js";
import { type Foreseen, Governors } from "./governors.js";
import { Heirs } from "./heirs.js";
import type { LastLookups } from "./last-lookups.js";
import type { Lister } from "./lister.js";
import type { Metadata } from "./metadata.js";
import type { NameLoans } from "./name-loans.js";
import type { NameTurns } from "./name-turns.js";
import type { Resolver } from "./resolver.js";
import type { Rights } from "./rights.js";
import type { Stats } from "./stats.js";
import type { View } from "./view.js";

const S_ISGID = 0o2000;
const MAX_LOOKUPS = 3;

type Caller = Interruptible | undefined;

export interface NamespaceParts {
  readonly view: View;
  readonly resolver: Resolver;
  readonly lister: Lister;
  readonly lastLookups: LastLookups;
  readonly rights: Rights;
  readonly metadata: Metadata;
  readonly log: Log;
  readonly recorder: Recorder;
  readonly files: OpenFiles;
  readonly opener: Opener;
  readonly stats: Stats;
  readonly completion: Completion;
  readonly writeback: Writeback;
  readonly nameLoans: NameLoans;
  readonly nameTurns: NameTurns;
  readonly replacements: Replacements;
  /** Whether another client may be making names in a directory. */
  isContested(directory: Id): boolean;
  /** Tells guessing that a program is waiting, and has not paused. */
  duringWait(wait: Promise<void>): Promise<void>;
}

/**
 * Lookups and name changes. A change first waits until all that it needs is as fresh as it can be had, and then checks and
 * records itself in one step, against the view as it is by then.
 */
export class Namespace {
  readonly #governors: Governors;
  readonly #heirs: Heirs;

  constructor(private readonly parts: NamespaceParts) {
    this.#governors = new Governors(parts.rights);
    this.#heirs = new Heirs(parts.log, parts.view, parts.files);
  }

  async find(place: Place, caller: Caller): Promise<Attributes | undefined> {
    const node = await (caller?.isRepeat ? this.#findAgain(place, caller) : this.findEntry(place, caller));
    if (!node?.mount) return node;
    await this.parts.resolver.node(node.mount.root, caller);
    return this.parts.files.show(node.mount.root);
  }

  /** As `find`, but gives a mount point itself. */
  async findEntry(place: Place, caller: Caller): Promise<Attributes | undefined> {
    const { resolver, view, rights, metadata } = this.parts;
    const [directory, name] = place;
    checkName(name);
    if (!view.node(directory)) await resolver.node(directory, caller);
    const { volume } = this.#directory(directory);
    await rights.demandIn(directory, Right.list, caller);
    // A node that turns out to be gone means that its name has changed too.
    for (let id = NONE, began = resolver.now(), tries = 1; tries <= MAX_LOOKUPS; tries++) {
      await resolver.name(directory, name, caller);
      const found = view.resolvedEntry(directory, name);
      if (found === id || found === NONE) break;
      id = found;
      await resolver.found(id, began, tries === MAX_LOOKUPS, caller);
      if (view.node(id) && view.entry(directory, name) === id) break;
    }
    if (this.#isSnapshots(place) && !view.entry(directory, name)) {
      metadata.expect(snapshotsOf(directory), volume);
      await resolver.node(snapshotsOf(directory), caller);
    }
    return this.#at(place);
  }

  async list(directory: Id, caller: Caller): Promise<DirectoryListing> {
    const { resolver, view } = this.parts;
    if (!view.node(directory)) await resolver.node(directory, caller);
    this.#directory(directory);
    await this.parts.rights.demandIn(directory, Right.list, caller);
    await resolver.entries(directory, caller);
    this.#directory(directory);
    return this.parts.lister.list(directory);
  }

  /** A regular file comes back open for writing, and is seen by others once it is released. */
  async create(place: Place, node: NewNode, exclusive: boolean, caller: Caller): Promise<{ id: Id; file?: OpenFile }> {
    const { recorder, files, view, completion, nameLoans, nameTurns, isContested } = this.parts;
    const givingWay = exclusive && !view.entry(...place) ? nameTurns.giveWay(place, caller) : undefined;
    if (givingWay) await givingWay;
    await completion.admit(caller);
    if (node.target !== undefined) await completion.admitValue(caller);
    if (!(await this.#findAgain(place, caller))) await this.parts.rights.demandIn(place[0], Right.insert, caller);
    this.#checkVacant(place);
    if (isDirectory(node.mode)) this.#checkDepth(place[0]);
    const mustWin = exclusive && isContested(place[0]);
    const isLent = mustWin && nameLoans.covers(place);
    const entry = recorder.create(place, this.#fieldsOf(node, this.#directory(place[0])));
    this.parts.metadata.noteNew(entry.id);
    this.parts.lister.noteName(place);
    const file = isRegular(node.mode) ? files.acquire(view.node(entry.id) as Attributes, true) : undefined;
    file?.markNew(exclusive);
    try {
      if (isLent) this.parts.writeback.hurry([entry]);
      else if (mustWin) await this.parts.duringWait(nameLoans.beside(place[0], () => completion.won(entry, caller)));
      await completion.logged(entry, file !== undefined);
    } catch (error) {
      if (file) {
        files.unlink(entry.id);
        files.release(file, true);
      }
      throw error;
    }
    return { id: view.resolve(entry.id), file };
  }

  async link(id: Id, place: Place, caller: Caller): Promise<void> {
    const { resolver, recorder, files, completion, rights } = this.parts;
    await completion.admit(caller);
    await resolver.node(id, caller);
    const linked = files.show(id);
    if (!(await this.#findAgain(place, caller)) && linked && !isDirectory(linked.mode)) {
      this.#checkSameVolume(id, place[0]);
      await rights.demandIn(place[0], Right.insert, caller);
      await rights.demandOn(linked, Right.read | Right.write, caller);
    }
    this.#checkVacant(place);
    const node = files.show(id);
    if (!node) throw new FsError("ENOENT", "the file is gone");
    if (isDirectory(node.mode)) throw new FsError("EPERM", "a directory cannot be linked");
    if (node.links >= MAX_LINKS) throw new FsError("EMLINK", `a file has at most ${MAX_LINKS} links`);
    this.parts.lister.noteName(place);
    this.#governors.linked(node, place[0]);
    await completion.logged(recorder.link(node, place));
  }

  /** With `original`, the server removes it only if that name is still taken. */
  async remove(place: Place, wantsDirectory: boolean, caller: Caller, original?: Name): Promise<void> {
    const { recorder, completion } = this.parts;
    const found = await this.#findAgain(place, caller);
    await this.#demandRemovable(found, place, caller);
    const isOfKind = found && isDirectory(found.mode) === wantsDirectory;
    const occupied = isOfKind ? await this.#knowContents(found, caller) : undefined;
    const node = this.#existing(place);
    this.#checkReplaceable(node, wantsDirectory, occupied);
    this.#vacate(place, node);
    const passage = this.#pass(node, this.#governors.afterUnlink(node, place));
    await completion.logged(
      recorder.remove(this.#letGo(node), place, { passage, heir: this.#heirs.of(node, place), original }),
    );
  }

  async rename(from: Place, to: Place, noReplace: boolean, caller: Caller): Promise<void> {
    const { recorder, files, view, completion, rights } = this.parts;
    await completion.admit(caller);
    this.#checkSameVolume(from[0], to[0]);
    const [moved, occupant] = [await this.#findAgain(from, caller), await this.#findAgain(to, caller)];
    await this.#demandRemovable(moved, from, caller);
    if (moved) await rights.demandIn(to[0], Right.insert, caller);
    if (moved && !noReplace) await this.#demandRemovable(occupant, to, caller);
    if (moved && from[0] !== to[0]) {
      if (isDirectory(moved.mode)) this.#checkDepth(to[0]);
      else await rights.demandOn(moved, Right.read, caller);
    }
    const occupied = await this.#knowContents(occupant, caller);
    const node = this.#existing(from);
    const replaced = this.#at(to);
    if (replaced && noReplace) throw new FsError("EEXIST", "the name is taken");
    if (replaced?.id === node.id) return;
    if (isDirectory(node.mode) && view.ancestry(to[0]).some((above) => above.id === node.id))
      throw new FsError("EINVAL", "a directory cannot be moved into itself");
    if (replaced) this.#checkReplaceable(replaced, isDirectory(node.mode), occupied);
    const own = this.#pass(node, this.#governors.afterMove(node, from[0], to[0]));
    const shiftsOther = replaced && this.#pass(replaced, this.#governors.afterUnlink(replaced, to)).shiftsRights;
    const passage = shiftsOther ? { ...own, shiftsRights: true } : own;
    if (replaced) for (const file of files.of(node.id)) file.willReplace();
    this.parts.lister.noteName(to);
    this.#vacate(from, node);
    this.#heirs.renamed(node, from, to);
    const move = {
      from,
      to,
      replaced: replaced && this.#letGo(replaced),
      isBeingWritten: files.of(node.id).some((file) => file.isRewritten),
      passage,
    };
    await completion.logged(recorder.rename(node, move));
  }

  /** What has been written to an open file is saved while it still may be. */
  #pass({ id }: Attributes, { seals, ...passage }: Foreseen): Passage {
    if (seals) for (const file of this.parts.files.of(id)) file.seal();
    return passage;
  }

  #vacate(place: Place, { id }: Attributes): void {
    this.parts.nameTurns.vacated(place);
    this.parts.replacements.vacated(place, id);
  }

  #findAgain(place: Place, caller: Caller): Promise<Attributes | undefined> | Attributes | undefined {
    const { lastLookups, view } = this.parts;
    const isKnown = lastLookups.covers(place, caller) && view.entry(...place) !== undefined;
    return isKnown ? this.#at(place) : this.findEntry(place, caller);
  }

  #directory(id: Id): Attributes {
    const node = this.parts.files.show(id);
    if (!node) throw new FsError("ENOENT", "the directory is gone");
    if (!isDirectory(node.mode)) throw new FsError("ENOTDIR", "not a directory");
    return node;
  }

  #at([directory, name]: Place): Attributes | undefined {
    const { view, files } = this.parts;
    this.#directory(directory);
    const id = view.entry(directory, name) || (this.#isSnapshots([directory, name]) ? snapshotsOf(directory) : NONE);
    return id ? files.show(view.resolve(id)) : undefined;
  }

  #isSnapshots([directory, name]: Place): boolean {
    const { view } = this.parts;
    return name === SNAPSHOTS_NAME && view.isRoot(directory) && !isReadOnly(view.volumeOf(directory));
  }

  /** What the server has refused to make can always be removed, since the server need not hear of that. */
  async #demandRemovable(node: Attributes | undefined, [directory]: Place, caller: Caller): Promise<void> {
    if (!node || this.parts.log.get(node.id)?.refusal) return;
    await this.parts.rights.demandIn(directory, Right.delete, caller);
    if (node.mount || isSnapshotDirectory(node))
      throw new FsError("EBUSY", 'that is part of a volume\'s make-up; "mfs volume" and "mfs snapshot" change it');
  }

  #checkSameVolume(a: Id, b: Id): void {
    if (this.parts.view.volumeOf(a) !== this.parts.view.volumeOf(b))
      throw new FsError("EXDEV", "those are in different volumes");
  }

  #checkDepth(directory: Id): void {
    const { view } = this.parts;
    const above = view.ancestry(directory);
    if (above.length >= MAX_DEPTH && above.slice(0, MAX_DEPTH).every(({ id }) => !view.isRoot(id)))
      throw new FsError("ENAMETOOLONG", `directories nest at most ${MAX_DEPTH} deep`);
  }

  #existing(place: Place): Attributes {
    const node = this.#at(place);
    if (!node) throw new FsError("ENOENT", "no such file or directory");
    return node;
  }

  #checkVacant(place: Place): void {
    if (this.#at(place)) throw new FsError("EEXIST", "the name is taken");
  }

  /** Returns the node's identifier if it is a directory that one entry shows to be occupied. The rest are then not looked at. */
  async #knowContents(node: Attributes | undefined, caller: Caller): Promise<Id | undefined> {
    if (!node) return undefined;
    // A colleague's save that is on its way must land first, or it would bring the file back.
    if (!isDirectory(node.mode)) await this.parts.opener.awaitUnsent(node.id, caller);
    else if (await this.#confirmOccupant(node.id, caller)) return node.id;
    else await this.parts.resolver.entries(node.id, caller);
    return undefined;
  }

  /** Whether one cached entry of a directory is still there when it is as fresh as it can be had. */
  async #confirmOccupant(directory: Id, caller: Caller): Promise<boolean> {
    const { lister, resolver, view, files } = this.parts;
    const name = await lister.occupant(directory);
    if (name === undefined) return false;
    await resolver.name(directory, name, caller);
    const id = view.resolvedEntry(directory, name);
    if (id === NONE) return false;
    await resolver.node(id, caller);
    return view.resolvedEntry(directory, name) === id && files.show(id) !== undefined;
  }

  #checkReplaceable(node: Attributes, byDirectory: boolean, occupied: Id | undefined): void {
    if (isDirectory(node.mode) !== byDirectory)
      throw byDirectory ? new FsError("ENOTDIR", "not a directory") : new FsError("EISDIR", "that is a directory");
    if (byDirectory && (node.id === occupied || !this.parts.lister.isEmpty(node.id)))
      throw new FsError("ENOTEMPTY", "the directory is not empty");
  }

  #letGo(node: Attributes): Attributes {
    const { files } = this.parts;
    const version = files.show(node.id, true)?.version ?? NONE;
    if (node.links <= 1) files.unlink(node.id);
    return { ...node, version };
  }

  #fieldsOf({ mode, uid, gid, rdev, target }: NewNode, parent: Attributes): NewNodeFields {
    const { stats } = this.parts;
    if (!isMode(mode)) throw new FsError("EINVAL", "not a file type");
    const inherits = (parent.mode & S_ISGID) !== 0;
    const fields: NewNodeFields = {
      mode: inherits && isDirectory(mode) ? mode | S_ISGID : mode,
      uid: stats.storedUid(uid),
      gid: inherits ? parent.gid : stats.storedGid(gid),
    };
    if (rdev) fields.rdev = rdev;
    if (isSymlink(mode)) fields.target = checkedTarget(target);
    return fields;
  }
}

function checkedTarget(target: Name | undefined): Name {
  if (!target) throw new FsError("ENOENT", "a symbolic link needs a target");
  if (target.length > MAX_SYMLINK_BYTES)
    throw new FsError("ENAMETOOLONG", `a target has at most ${MAX_SYMLINK_BYTES} bytes`);
  if (!isBytes(target)) throw new FsError("EINVAL", "not a target");
  return target;
}
