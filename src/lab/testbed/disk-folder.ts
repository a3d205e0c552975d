import { join, resolve } from "node:path";
import type { OpenMode } from "../../library/files.js";
import { isDirectory, isRegular } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import type { DiskCalls, DiskStat } from "./disk-thread.js";
import { diskThreads } from "./disk-threads.js";
import type { Folder, FolderFile, FolderStat } from "./testbed.js";

function statOf({ size, mode }: DiskStat): FolderStat {
  return { size, isFile: () => isRegular(mode), isDirectory: () => isDirectory(mode) };
}

/** A real directory. Any number of its calls can block at once. */
export class DiskFolder implements Folder {
  private readonly descriptors = new Set<number>();
  private readonly pending = new Set<Promise<unknown>>();
  private isAbandoned = false;

  constructor(private readonly directory: string) {}

  async open(path: string, flag: OpenMode): Promise<FolderFile> {
    const fd = await this.call("open", this.inside(path), flag);
    let isOpen = true;
    let last: Promise<unknown> = Promise.resolve();
    // In order, so that no call can reach a number that has been closed and given to another file.
    const afterOthers = <T>(action: () => Promise<T>): Promise<T> => {
      const result = last.then(action);
      last = result.catch(() => {});
      return result;
    };
    const inTurn = <T>(action: () => Promise<T>): Promise<T> =>
      afterOthers(() => (isOpen ? action() : Promise.reject(new FsError("EBADF", "the file is closed"))));
    return {
      read: async (into, position) => {
        const data = await inTurn(() => this.call("read", fd, into.length, position));
        into.set(data);
        return data.length;
      },
      write: (data, position) => inTurn(() => this.call("write", fd, new Uint8Array(data), position)),
      truncate: (size) => inTurn(() => this.call("truncate", fd, size)),
      stat: () => inTurn(() => this.call("fstat", fd)).then(statOf),
      sync: () => inTurn(() => this.call("sync", fd)),
      close: () =>
        afterOthers(async () => {
          if (!isOpen) return;
          isOpen = false;
          await this.call("close", fd);
        }),
    };
  }

  async readFile(path: string): Promise<Buffer> {
    const data = await this.call("readFile", this.inside(path));
    return Buffer.from(data.buffer, data.byteOffset, data.length);
  }

  writeFile(path: string, data: Uint8Array): Promise<void> {
    return this.call("writeFile", this.inside(path), new Uint8Array(data));
  }

  async stat(path: string): Promise<FolderStat> {
    return statOf(await this.call("stat", this.inside(path)));
  }

  readdir(path: string): Promise<string[]> {
    return this.call("readdir", this.inside(path));
  }

  mkdir(path: string, options: { recursive?: boolean } = {}): Promise<void> {
    return this.call("mkdir", this.inside(path), options.recursive ?? false);
  }

  unlink(path: string): Promise<void> {
    return this.call("unlink", this.inside(path));
  }

  rmdir(path: string): Promise<void> {
    return this.call("rmdir", this.inside(path));
  }

  rename(from: string, to: string): Promise<void> {
    return this.call("rename", this.inside(from), this.inside(to));
  }

  utimes(path: string, atime: Date, mtime: Date): Promise<void> {
    return this.call("utimes", this.inside(path), atime, mtime);
  }

  /** From now on no call starts or returns. Resolves when those under way have left the kernel and all files are closed. */
  async abandon(): Promise<void> {
    this.isAbandoned = true;
    await Promise.allSettled(this.pending);
    const descriptors = [...this.descriptors];
    this.descriptors.clear();
    for (const fd of descriptors) await diskThreads.call("close", fd).catch(() => {});
  }

  /** As in a client's own tree, `..` at the root stays there. */
  private inside(path: string): string {
    return join(this.directory, join("/", path));
  }

  private call<Name extends keyof DiskCalls>(
    name: Name,
    ...parameters: Parameters<DiskCalls[Name]>
  ): Promise<ReturnType<DiskCalls[Name]>> {
    return new Promise((resolve, reject) => {
      if (this.isAbandoned) return;
      if (name === "close") this.descriptors.delete(parameters[0] as number);
      const call: Promise<void> = diskThreads
        .call(name, ...parameters)
        .then((result) => {
          if (name === "open") this.descriptors.add(result as number);
          if (!this.isAbandoned) resolve(result);
        })
        .catch((error: unknown) => (this.isAbandoned ? undefined : reject(error)))
        .finally(() => this.pending.delete(call));
      this.pending.add(call);
    });
  }
}

export function diskFolder(directory: string): Folder {
  return new DiskFolder(resolve(directory));
}
