import { isDirectory, isRegular } from "../protocol/attributes.js";
import { codeOf, FsError } from "../protocol/errors.js";
import { type Id, ROOT_ID } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import type { Pins } from "./ahead/pins.js";
import type {
  AttributeChanges,
  Capacity,
  DirectoryListing,
  FileHandle,
  FileSystem,
  Interruptible,
  Miss,
  NewNode,
  Observer,
  OpenFlags,
  Stat,
} from "./file-system.js";
import { Handle, type HandleParts } from "./files/handle.js";
import type { OpenFile } from "./files/open-file.js";
import { openLatest, type PursuitParts } from "./files/pursuit.js";
import type { Place } from "./log/entry.js";
import type { Observers } from "./observers.js";

export interface FileSystemParts extends HandleParts, PursuitParts {
  readonly observers: Observers;
  readonly pins: Pins;
}

/** The cache manager's front: each call goes to the part whose job it is. */
export class CachedFileSystem implements FileSystem {
  constructor(private readonly parts: FileSystemParts) {}

  observe(observer: Observer): void {
    this.parts.observers.add(observer);
  }

  async lookup(directory: Id, name: Name, caller?: Interruptible): Promise<Stat | Miss> {
    const { namespace, resolver, stats, view, guessing } = this.parts;
    const place = this.#place(directory, name);
    guessing.lookedIn(place[0]);
    const node = await namespace.find(place, caller);
    const validMs = resolver.nameValidMs(...place);
    if (validMs === 0) this.parts.lastLookups.note(place, node && isRegular(node.mode) ? node.id : undefined, caller);
    if (node) return stats.of(node, validMs);
    // A file that is hidden until its contents arrive will appear without any change to its directory.
    return { id: 0, validMs: view.entry(...place) ? 0 : stats.cacheableMs(place[0], validMs) };
  }

  async getattr(id: Id, caller?: Interruptible): Promise<Stat> {
    const { resolver, stats, view, files, guessing, lastLookups } = this.parts;
    const real = view.resolve(id);
    const isOwn = files.unlinked(real) || files.of(real).some((file) => file.isChanged);
    // The mount point is looked at by programs that have no business with the mount, so it never waits.
    if (real === ROOT_ID && view.node(real)) resolver.nodeSoon(real);
    else if (!isOwn && !(lastLookups.found(real, caller) && view.node(real))) await resolver.node(real, caller);
    const node = stats.node(real);
    guessing.lookedIn(node.parent);
    return stats.of(node);
  }

  async setattr(id: Id, changes: AttributeChanges, caller?: Interruptible): Promise<Stat> {
    const { editor, stats, view, guessing } = this.parts;
    guessing.stirred();
    await editor.set(view.resolve(id), changes, caller);
    return stats.of(stats.node(view.resolve(id)));
  }

  async readlink(id: Id, caller?: Interruptible): Promise<Name> {
    const { resolver, stats, view } = this.parts;
    if (!view.node(view.resolve(id))) await resolver.node(view.resolve(id), caller);
    const { target } = stats.node(view.resolve(id));
    if (target === undefined) throw new FsError("EINVAL", "not a symbolic link");
    return target;
  }

  list(directory: Id, caller?: Interruptible): Promise<DirectoryListing> {
    const id = this.parts.view.resolve(directory);
    return this.parts.guessing.during(id, () => this.parts.namespace.list(id, caller));
  }

  noteListing(directory: Id): void {
    void this.parts.guessing.during(this.parts.view.resolve(directory), async () => {});
  }

  parentOf(directory: Id): Id {
    const { view } = this.parts;
    return view.resolve(view.node(view.resolve(directory))?.parent || ROOT_ID);
  }

  async make(directory: Id, name: Name, node: NewNode, caller?: Interruptible): Promise<Stat> {
    const { namespace, files, stats } = this.parts;
    const { id, file } = await namespace.create(this.#place(directory, name), node, true, caller);
    if (file) files.release(file, true);
    return stats.of(stats.node(id));
  }

  async create(
    directory: Id,
    name: Name,
    node: NewNode,
    flags: OpenFlags,
    caller?: Interruptible,
  ): Promise<FileHandle> {
    const place = this.#place(directory, name);
    try {
      const { file } = await this.parts.namespace.create(place, node, flags.exclusive ?? false, caller);
      if (!file) throw new FsError("EINVAL", "not a regular file");
      return new Handle(this.parts, file, true);
    } catch (error) {
      const existing =
        codeOf(error) === "EEXIST" && !flags.exclusive && (await this.parts.namespace.find(place, caller));
      if (!existing) throw error;
      if (isDirectory(existing.mode)) throw new FsError("EISDIR", "that is a directory");
      return this.open(existing.id, flags, caller);
    }
  }

  async open(id: Id, { write, truncate, mayOnlyTouch }: OpenFlags, caller?: Interruptible): Promise<FileHandle> {
    const { completion, view, files, guessing } = this.parts;
    const writes = write || truncate === true;
    const need = truncate ? "none" : mayOnlyTouch ? "later" : "now";
    if (need !== "now") guessing.stirred();
    if (writes) await completion.admit(caller);
    // Through /proc, a program can open again a file that it has unlinked.
    const unlinked = files.unlinked(view.resolve(id));
    const latest = (): Promise<OpenFile> => openLatest(this.parts, view.resolve(id), writes, need, caller);
    const file = unlinked
      ? files.retain(unlinked, writes)
      : await (need === "now" ? guessing.during(view.resolve(id), latest) : latest());
    const handle = new Handle(this.parts, file, writes, need === "later");
    try {
      if (truncate) await handle.setattr({ size: 0 }, caller);
    } catch (error) {
      handle.release();
      throw error;
    }
    return handle;
  }

  async link(id: Id, directory: Id, name: Name, caller?: Interruptible): Promise<Stat> {
    const { namespace, stats, view, pins } = this.parts;
    await namespace.link(view.resolve(id), this.#place(directory, name), caller);
    pins.changed([view.resolve(directory)]);
    return stats.of(stats.node(view.resolve(id)));
  }

  unlink(directory: Id, name: Name, caller?: Interruptible): Promise<void> {
    return this.parts.namespace.remove(this.#place(directory, name), false, caller);
  }

  rmdir(directory: Id, name: Name, caller?: Interruptible): Promise<void> {
    return this.parts.namespace.remove(this.#place(directory, name), true, caller);
  }

  async rename(
    directory: Id,
    name: Name,
    toDirectory: Id,
    toName: Name,
    flags: { readonly noReplace?: boolean },
    caller?: Interruptible,
  ): Promise<void> {
    const [from, to] = [this.#place(directory, name), this.#place(toDirectory, toName)];
    await this.parts.namespace.rename(from, to, flags.noReplace ?? false, caller);
    if (from[0] !== to[0]) this.parts.pins.changed([to[0]]);
  }

  async getXattr(id: Id, name: Name, caller?: Interruptible): Promise<Buffer | undefined> {
    return (await this.parts.editor.xattrs(this.parts.view.resolve(id), caller)).find(([other]) => other === name)?.[1];
  }

  async listXattrs(id: Id, caller?: Interruptible): Promise<Name[]> {
    return (await this.parts.editor.xattrs(this.parts.view.resolve(id), caller)).map(([name]) => name);
  }

  setXattr(
    id: Id,
    name: Name,
    value: Buffer,
    how: "any" | "create" | "replace",
    caller?: Interruptible,
  ): Promise<void> {
    return this.parts.editor.setXattr(this.parts.view.resolve(id), name, value, how, caller);
  }

  removeXattr(id: Id, name: Name, caller?: Interruptible): Promise<void> {
    return this.parts.editor.setXattr(this.parts.view.resolve(id), name, undefined, "replace", caller);
  }

  fsync(): Promise<void> {
    return this.parts.completion.durable();
  }

  capacity(id: Id = ROOT_ID): Capacity {
    return this.parts.quotas.capacity(this.parts.view.volumeOf(id));
  }

  #place(directory: Id, name: Name): Place {
    return [this.parts.view.resolve(directory), name];
  }
}
