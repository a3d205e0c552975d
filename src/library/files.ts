import type { Availability, Client, ClientStatus, GroupReport } from "../cachemgr/client.js";
import type { AttributeChanges, FileSystem, NewNode, Stat } from "../cachemgr/file-system.js";
import { isDirectory, isRegular, isSymlink, S_IFDIR, S_IFLNK, S_IFREG } from "../protocol/attributes.js";
import { codeOf, FsError } from "../protocol/errors.js";
import type { Id } from "../protocol/ids.js";
import { MAX_SYMLINK_BYTES } from "../protocol/limits.js";
import { type Name, nameFromText, nameToText } from "../protocol/names.js";
import { addMembers } from "./group-members.js";
import { checkOffset, type Data, OpenFile, STEP_BYTES, toBuffer } from "./open-file.js";
import { bytesOf, checkAccess, type Path, type Place, READ, resolvePath, SEARCH, type User, WRITE } from "./paths.js";
import { Stats } from "./stats.js";

export type OpenMode = "r" | "r+" | `${"w" | "a"}${"" | "x"}${"" | "+"}`;
/** A number is seconds since 1970, and a bigint nanoseconds. */
export type Time = Date | number | bigint;

export interface WriteOptions {
  readonly mode?: number;
  readonly flag?: OpenMode;
}

interface Entry {
  readonly directory: Id;
  readonly name: Name;
}

function toNanoseconds(time: Time): bigint {
  const microseconds =
    time instanceof Date ? time.getTime() * 1e3 : Number(time) * (typeof time === "number" ? 1e6 : 1e-3);
  if (!(Math.abs(microseconds) < 2 ** 63 / 1e3))
    throw new FsError("EINVAL", `${time} is not a time that can be stored`);
  return typeof time === "bigint" ? time : BigInt(Math.round(microseconds)) * 1000n;
}

function nodeAt(place: Place): Stat {
  if (!place.node) throw new FsError("ENOENT", "no such file or directory");
  return place.node;
}

/** A client's files by path, in the manner of `fs.promises`. Failures are `FsError`s, whose `code` is an errno name. */
export class Files {
  private readonly fs: FileSystem;

  /** `user` owns what is created, and is held to the files' modes unless it is root. */
  constructor(
    readonly client: Client,
    private readonly user: User = { uid: 0, gid: 0 },
  ) {
    this.fs = client.fs;
  }

  open(path: Path, flag: OpenMode = "r", mode = 0o644): Promise<OpenFile> {
    const exclusive = flag.includes("x");
    const access = { read: /[r+]/.test(flag), write: flag !== "r", append: flag.startsWith("a") };
    const flags = { write: access.write, truncate: flag.startsWith("w"), exclusive };
    return this.at("open", path, !exclusive, async (place) => {
      if (!/^(r|[wa]x?)\+?$/.test(flag)) throw new FsError("EINVAL", `"${flag}" is not a way to open a file`);
      if (exclusive || (!place.node && !flag.startsWith("r"))) {
        const { directory, name } = this.vacancy(place, false);
        return new OpenFile(await this.fs.create(directory, name, this.newNode(S_IFREG, mode), flags), access);
      }
      const node = nodeAt(place);
      if (isDirectory(node.mode)) throw new FsError("EISDIR", "is a directory");
      if (!isRegular(node.mode)) throw new FsError("ENOTSUP", "only a mount can open a special file");
      checkAccess(this.user, node, (access.read ? READ : 0) | (access.write ? WRITE : 0));
      return new OpenFile(await this.fs.open(node.id, flags), access);
    });
  }

  readFile(path: Path): Promise<Buffer>;
  readFile(path: Path, encoding: BufferEncoding): Promise<string>;
  async readFile(path: Path, encoding?: BufferEncoding): Promise<Buffer | string> {
    const contents = await this.withFile(path, "r", undefined, (file) => file.readFile());
    return encoding ? contents.toString(encoding) : contents;
  }

  async writeFile(path: Path, data: Data, options: WriteOptions = {}): Promise<void> {
    const bytes = toBuffer(data);
    await this.withFile(path, options.flag ?? "w", options.mode, (file) => file.write(bytes));
  }

  appendFile(path: Path, data: Data, options: WriteOptions = {}): Promise<void> {
    return this.writeFile(path, data, { flag: "a", ...options });
  }

  /** A new file gets the mode of `from`. A large one that is not cached is copied by the server. */
  copyFile(from: Path, to: Path): Promise<void> {
    return this.withFile(from, "r", undefined, async (source) => {
      const { id, mode, size } = source.handle.stat();
      const isSame = await this.at("copyfile", to, true, async ({ node }) => node?.id === id);
      if (isSame) return;
      await this.withFile(to, "w", mode & 0o777, async (copy) => {
        const part = Buffer.allocUnsafe(Math.min(size, STEP_BYTES));
        for (let done = (await copy.handle.copyFrom?.(source.handle, 0, size)) ?? 0; done < size; done += part.length)
          await copy.write(part.subarray(0, await source.read(part, done)), done);
      });
    });
  }

  async truncate(path: Path, size = 0): Promise<void> {
    checkOffset(size);
    await this.withFile(path, "r+", undefined, (file) => file.truncate(size));
  }

  stat(path: Path): Promise<Stats> {
    return this.at("stat", path, true, async (place) => new Stats(nodeAt(place)));
  }

  lstat(path: Path): Promise<Stats> {
    return this.at("lstat", path, false, async (place) => new Stats(nodeAt(place)));
  }

  /** In the order of their bytes. */
  readdir(path: Path): Promise<string[]>;
  readdir(path: Path, encoding: "buffer"): Promise<Buffer[]>;
  readdir(path: Path, encoding?: "buffer"): Promise<string[] | Buffer[]> {
    return this.at("readdir", path, true, async (place) => {
      const names = await this.namesIn(nodeAt(place));
      return encoding ? names.map((name) => Buffer.from(name, "latin1")) : names.map(nameToText);
    });
  }

  async mkdir(path: Path, options: { recursive?: boolean; mode?: number } = {}): Promise<void> {
    const make = (where: Path): Promise<unknown> =>
      this.at("mkdir", where, false, (place) => {
        const { directory, name } = this.vacancy(place, true);
        return this.fs.make(directory, name, this.newNode(S_IFDIR, options.mode ?? 0o755));
      });
    const bytes = bytesOf(path);
    const steps = options.recursive ? [...bytes.matchAll(/[^/]+/g)] : [];
    if (!options.recursive || bytes === "") await make(path);
    for (const step of steps) {
      const prefix = Buffer.from(bytes.slice(0, step.index + step[0].length), "latin1");
      try {
        await make(prefix);
      } catch (error) {
        if (codeOf(error) !== "EEXIST") throw error;
        if (step === steps.at(-1) && !(await this.stat(prefix)).isDirectory()) throw error;
      }
    }
  }

  unlink(path: Path): Promise<void> {
    return this.at("unlink", path, false, async (place) => {
      if (isDirectory(nodeAt(place).mode)) throw new FsError("EISDIR", "is a directory");
      await this.remove(place, false);
    });
  }

  rmdir(path: Path): Promise<void> {
    return this.at("rmdir", path, false, async (place) => {
      if (!isDirectory(nodeAt(place).mode)) throw new FsError("ENOTDIR", "not a directory");
      await this.remove(place, false);
    });
  }

  /** With `force`, a missing path is no error. Symbolic links are removed, never followed. */
  async rm(path: Path, options: { recursive?: boolean; force?: boolean } = {}): Promise<void> {
    try {
      await (options.recursive ? this.at("rm", path, false, (place) => this.remove(place, true)) : this.unlink(path));
    } catch (error) {
      if (!options.force || codeOf(error) !== "ENOENT") throw error;
    }
  }

  rename(from: Path, to: Path): Promise<void> {
    return this.at("rename", from, false, async (place) => {
      const node = nodeAt(place);
      const destination = await resolvePath(this.fs, this.user, to, false);
      if (destination.wantsDirectory && !isDirectory(node.mode)) throw new FsError("ENOTDIR", "not a directory");
      const source = this.entry(place);
      const target = this.entry(destination);
      if (destination.node?.id === node.id) return;
      await this.fs.rename(source.directory, source.name, target.directory, target.name, {});
    });
  }

  link(existing: Path, path: Path): Promise<void> {
    return this.at("link", existing, false, async (place) => {
      const node = nodeAt(place);
      const { directory, name } = this.vacancy(await resolvePath(this.fs, this.user, path, false), false);
      if (isDirectory(node.mode)) throw new FsError("EPERM", "a directory cannot have a second name");
      await this.fs.link(node.id, directory, name);
    });
  }

  symlink(target: Path, path: Path): Promise<void> {
    return this.at("symlink", path, false, async (place) => {
      const bytes = bytesOf(target);
      if (bytes === "" || bytes.includes("\0")) throw new FsError("EINVAL", "the target is empty or holds a NUL");
      if (bytes.length > MAX_SYMLINK_BYTES) throw new FsError("ENAMETOOLONG", "the target is too long");
      const { directory, name } = this.vacancy(place, false);
      await this.fs.make(directory, name, { ...this.newNode(S_IFLNK, 0o777), target: bytes });
    });
  }

  readlink(path: Path): Promise<string> {
    return this.at("readlink", path, false, async (place) => {
      const node = nodeAt(place);
      if (!isSymlink(node.mode)) throw new FsError("EINVAL", "not a symbolic link");
      return nameToText(await this.fs.readlink(node.id));
    });
  }

  chmod(path: Path, mode: number): Promise<void> {
    return this.change("chmod", path, { permissions: mode & 0o7777 });
  }

  async utimes(path: Path, atime: Time, mtime: Time): Promise<void> {
    await this.change("utimes", path, { atimeNs: toNanoseconds(atime), mtimeNs: toNanoseconds(mtime) });
  }

  /** Undefined if the file has no attribute of that name. */
  getXattr(path: Path, name: string): Promise<Buffer | undefined> {
    return this.using("getXattr", path, READ, (id) => this.fs.getXattr(id, nameFromText(name)));
  }

  listXattrs(path: Path): Promise<string[]> {
    return this.using("listXattrs", path, 0, async (id) => (await this.fs.listXattrs(id)).map(nameToText));
  }

  setXattr(path: Path, name: string, value: Data): Promise<void> {
    return this.using("setXattr", path, WRITE, (id) =>
      this.fs.setXattr(id, nameFromText(name), toBuffer(value), "any"),
    );
  }

  removeXattr(path: Path, name: string): Promise<void> {
    return this.using("removeXattr", path, WRITE, (id) => this.fs.removeXattr(id, nameFromText(name)));
  }

  /** Replaces any group of that name. A directory stands for the files under it. */
  async makeGroup(name: string, paths: readonly Path[]): Promise<GroupReport> {
    const members = new Set<Id>();
    for (const path of paths)
      await this.at("makeGroup", path, true, (place) => addMembers(this.fs, this.user, nodeAt(place), members));
    return { id: await this.client.groups.make(name, [...members]), name, members: members.size };
  }

  listGroups(): Promise<GroupReport[]> {
    return this.client.groups.list();
  }

  /** The paths of a group's members, in order. */
  async readGroup(name: string): Promise<string[]> {
    const group = (await this.listGroups()).find((other) => other.name === name);
    if (!group) throw new FsError("ENOENT", "there is no group of that name");
    return this.client.groups.paths(group.id);
  }

  removeGroup(name: string): Promise<void> {
    return this.client.groups.remove(name);
  }

  /** Resolves once the tree is listed and known to fit. `status().pins` follows its contents as they come. */
  pin(path: Path): Promise<void> {
    return this.using("pin", path, READ, (id) => this.client.pin(id));
  }

  unpin(path: Path): Promise<void> {
    return this.using("unpin", path, 0, (id) => this.client.unpin(id));
  }

  availability(path: Path): Promise<Availability> {
    return this.using("availability", path, 0, (id) => this.client.availability(id));
  }

  /** Resolves when the server has all that was closed before the call. Rejects, naming files, if it refused any. */
  async sync(signal?: AbortSignal): Promise<void> {
    const { refused } = await this.client.sync(signal);
    if (refused.length === 0) return;
    const first = refused.slice(0, 3).map(({ path, code }) => `${path} (${code})`);
    throw new FsError(
      "EIO",
      `the server refused ${first.join(", ")}${refused.length > first.length ? " and more" : ""}`,
    );
  }

  /** Access lists, users, teams, volumes, snapshots and backups. */
  get admin(): Client["admin"] {
    return this.client.admin;
  }

  status(): ClientStatus {
    return this.client.status();
  }

  /** What is unsent stays in the cache, and goes when a client next uses that cache. */
  close(): Promise<void> {
    return this.client.close();
  }

  /** Runs `action` on the place of `path`, and adds the call and the path to the message of a failure. */
  private async at<T>(call: string, path: Path, follow: boolean, action: (place: Place) => Promise<T>): Promise<T> {
    const attempt = async (): Promise<T> => action(await resolvePath(this.fs, this.user, path, follow));
    try {
      // As the kernel does, look again if another client took a node away in the middle of the call.
      return await attempt().catch((error: unknown) =>
        codeOf(error) === "ESTALE" ? attempt() : Promise.reject(error),
      );
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      const cause = error.message === error.code ? error.code : `${error.code}: ${error.message}`;
      throw Object.assign(new FsError(error.code, `${cause}, ${call} '${path}'`), { cause: error });
    }
  }

  private using<T>(call: string, path: Path, wanted: number, action: (id: Id) => Promise<T>): Promise<T> {
    return this.at(call, path, true, (place) => {
      checkAccess(this.user, nodeAt(place), wanted);
      return action(nodeAt(place).id);
    });
  }

  private change(call: string, path: Path, changes: AttributeChanges): Promise<void> {
    return this.at(call, path, true, async (place) => {
      const node = nodeAt(place);
      if (this.user.uid !== 0 && this.user.uid !== node.uid) throw new FsError("EPERM", "only its owner may do that");
      await this.fs.setattr(node.id, changes);
    });
  }

  private async withFile<T>(
    path: Path,
    flag: OpenMode,
    mode: number | undefined,
    action: (file: OpenFile) => Promise<T>,
  ): Promise<T> {
    const file = await this.open(path, flag, mode);
    try {
      return await action(file);
    } finally {
      await file.close();
    }
  }

  private async namesIn(directory: Stat): Promise<Name[]> {
    if (!isDirectory(directory.mode)) throw new FsError("ENOTDIR", "not a directory");
    checkAccess(this.user, directory, READ);
    return Array.from((await this.fs.list(directory.id)).packed, ({ name }) => name);
  }

  private async remove(place: Place, recursive: boolean): Promise<void> {
    const node = nodeAt(place);
    const { directory, name } = this.entry(place);
    if (!isDirectory(node.mode)) return this.fs.unlink(directory, name);
    for (const inner of recursive ? await this.namesIn(node) : []) {
      const found = await this.fs.lookup(node.id, inner);
      if ("mode" in found)
        await this.remove({ directory: node, name: inner, node: found, wantsDirectory: false }, true);
    }
    return this.fs.rmdir(directory, name);
  }

  /** A name that the user may add, replace or remove. */
  private entry({ directory, name }: Place): Entry {
    if (name === undefined) throw new FsError("EINVAL", 'the root, "." and ".." cannot be moved or removed');
    checkAccess(this.user, directory, WRITE | SEARCH);
    return { directory: directory.id, name };
  }

  private vacancy(place: Place, forDirectory: boolean): Entry {
    if (place.node) throw new FsError("EEXIST", "file already exists");
    if (place.wantsDirectory && !forDirectory) throw new FsError("EISDIR", "the path ends in a slash");
    return this.entry(place);
  }

  private newNode(type: number, permissions: number): NewNode {
    return { mode: type | (permissions & 0o7777), uid: this.user.uid, gid: this.user.gid };
  }
}
