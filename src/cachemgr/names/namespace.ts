import { type Attributes, isDirectory, isRegular, isSymlink, modeSchema } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_LINKS, MAX_SYMLINK_BYTES } from "../../protocol/limits.js";
import { checkName, isBytes, type Name } from "../../protocol/names.js";
import type { DirectoryEntry, DirectoryListing, Interruptible, NewNode } from "../file-system.js";
import type { OpenFile } from "../files/open-file.js";
import type { OpenFiles } from "../files/open-files.js";
import type { Opener } from "../files/opener.js";
import type { Place } from "../log/entry.js";
import type { NewNodeFields, Recorder } from "../log/recorder.js";
import type { Completion } from "../writeback/completion.js";
import type { Resolver } from "./resolver.js";
import type { Stats } from "./stats.js";
import type { View } from "./view.js";

const S_ISGID = 0o2000;

type Caller = Interruptible | undefined;

export interface NamespaceParts {
  readonly view: View;
  readonly resolver: Resolver;
  readonly recorder: Recorder;
  readonly files: OpenFiles;
  readonly opener: Opener;
  readonly stats: Stats;
  readonly completion: Completion;
  /** Whether another client may be making names in a directory. */
  isContested(directory: Id): boolean;
}

/**
 * Lookups and name changes. A change first waits until all that it needs is as fresh as it can be had, and then checks and
 * records itself in one step, against the view as it is by then.
 */
export class Namespace {
  constructor(private readonly parts: NamespaceParts) {}

  async find(place: Place, caller: Caller): Promise<Attributes | undefined> {
    const { resolver, view } = this.parts;
    const [directory, name] = place;
    checkName(name);
    if (!view.node(directory)) await resolver.node(directory, caller);
    this.#directory(directory);
    // A node that turns out to be gone means that its name has changed too.
    for (let id = NONE, tries = 0; tries < 3; tries++) {
      const found = await resolver.name(directory, name, caller);
      if (found === id || found === NONE) break;
      id = found;
      await resolver.node(id, caller);
      if (view.node(id) && view.entry(directory, name) === id) break;
    }
    return this.#at(place);
  }

  async list(directory: Id, caller: Caller): Promise<DirectoryListing> {
    const { resolver, view } = this.parts;
    if (!view.node(directory)) await resolver.node(directory, caller);
    this.#directory(directory);
    await resolver.entries(directory, caller);
    this.#directory(directory);
    return this.#visible(directory);
  }

  /** A regular file comes back open for writing, and is seen by others once it is released. */
  async create(place: Place, node: NewNode, exclusive: boolean, caller: Caller): Promise<{ id: Id; file?: OpenFile }> {
    const { recorder, files, view, completion, isContested } = this.parts;
    await completion.admit(caller);
    await this.find(place, caller);
    this.#checkVacant(place);
    const entry = recorder.create(place, this.#fieldsOf(node, this.#directory(place[0])));
    const file = isRegular(node.mode) ? files.acquire(view.node(entry.id) as Attributes, true) : undefined;
    file?.markNew();
    try {
      if (exclusive && isContested(place[0])) await completion.won(entry);
      await completion.logged(entry);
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
    const { resolver, recorder, files, completion } = this.parts;
    await completion.admit(caller);
    await resolver.node(id, caller);
    await this.find(place, caller);
    this.#checkVacant(place);
    const node = files.show(id);
    if (!node) throw new FsError("ENOENT", "the file is gone");
    if (isDirectory(node.mode)) throw new FsError("EPERM", "a directory cannot be linked");
    if (node.links >= MAX_LINKS) throw new FsError("EMLINK", `a file has at most ${MAX_LINKS} links`);
    await completion.logged(recorder.link(node, place));
  }

  async remove(place: Place, wantsDirectory: boolean, caller: Caller): Promise<void> {
    const { recorder, completion } = this.parts;
    const found = await this.find(place, caller);
    if (found && isDirectory(found.mode) === wantsDirectory) await this.#knowContents(found, caller);
    const node = this.#existing(place);
    this.#checkReplaceable(node, wantsDirectory);
    await completion.logged(recorder.remove(this.#letGo(node), place));
  }

  async rename(from: Place, to: Place, noReplace: boolean, caller: Caller): Promise<void> {
    const { recorder, files, view, completion } = this.parts;
    await completion.admit(caller);
    await this.find(from, caller);
    await this.#knowContents(await this.find(to, caller), caller);
    const node = this.#existing(from);
    const replaced = this.#at(to);
    if (replaced && noReplace) throw new FsError("EEXIST", "the name is taken");
    if (replaced?.id === node.id) return;
    if (isDirectory(node.mode) && view.ancestry(to[0]).some((above) => above.id === node.id))
      throw new FsError("EINVAL", "a directory cannot be moved into itself");
    if (replaced) this.#checkReplaceable(replaced, isDirectory(node.mode));
    const beingWritten = files.of(node.id).some((file) => file.isChanged);
    await completion.logged(recorder.rename(node, from, to, replaced && this.#letGo(replaced), beingWritten));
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
    const id = view.entry(directory, name);
    return id ? files.show(view.resolve(id)) : undefined;
  }

  #existing(place: Place): Attributes {
    const node = this.#at(place);
    if (!node) throw new FsError("ENOENT", "no such file or directory");
    return node;
  }

  #checkVacant(place: Place): void {
    if (this.#at(place)) throw new FsError("EEXIST", "the name is taken");
  }

  #visible(directory: Id): DirectoryListing {
    const { view, files, resolver, stats } = this.parts;
    const entries: DirectoryEntry[] = [];
    let validMs = resolver.isListed(directory) ? resolver.validMs(directory) : 0;
    for (const [name, id] of view.entries(directory)) {
      const node = files.show(view.resolve(id));
      if (node) entries.push({ name, id: node.id, mode: node.mode });
      // A file whose first contents are with a colleague can appear or vanish without any change to its directory.
      if (!node || view.isAnnounced(node.id)) validMs = 0;
    }
    entries.sort((a, b) => (a.name < b.name ? -1 : 1));
    return { entries, validMs: stats.cacheableMs(validMs) };
  }

  async #knowContents(node: Attributes | undefined, caller: Caller): Promise<void> {
    if (node && isDirectory(node.mode)) await this.parts.resolver.entries(node.id, caller);
    // A colleague's save that is on its way must land first, or it would bring the file back.
    else if (node) await this.parts.opener.awaitUnsent(node.id, caller);
  }

  #checkReplaceable(node: Attributes, byDirectory: boolean): void {
    if (isDirectory(node.mode) !== byDirectory)
      throw byDirectory ? new FsError("ENOTDIR", "not a directory") : new FsError("EISDIR", "that is a directory");
    if (byDirectory && this.#visible(node.id).entries.length > 0)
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
    if (!modeSchema.safeParse(mode).success) throw new FsError("EINVAL", "not a file type");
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
