import type { OpenMode } from "../../library/files.js";
import type { Folder, FolderFile } from "../testbed/testbed.js";
import { wrongContents } from "./program.js";

interface Piece {
  readonly position: number;
  readonly data: Uint8Array;
}

/** Remembers what is written through open files, and checks what is read. Files must not be truncated, moved or deleted. */
export class WrittenBytes {
  readonly #pieces = new Map<string, Piece[]>();
  #marked = new Map<string, number>();

  /** Makes this the state that `restore` returns to. */
  mark(): void {
    this.#marked = new Map([...this.#pieces].map(([path, pieces]) => [path, pieces.length]));
  }

  async restore(folder: Folder): Promise<void> {
    for (const [path, pieces] of this.#pieces) {
      const kept = this.#marked.get(path);
      if (kept === undefined) {
        this.#pieces.delete(path);
        await folder.unlink(path);
      } else if (pieces.splice(kept).length > 0) {
        const file = await folder.open(path, "w");
        for (const { data, position } of pieces) await file.write(data, position);
        await file.close();
      }
    }
  }

  watch(folder: Folder): Folder {
    return {
      open: (path, flag) => this.#open(folder, path, flag),
      readFile: (path) => folder.readFile(path),
      writeFile: (path, data) => folder.writeFile(path, data),
      stat: (path) => folder.stat(path),
      readdir: (path) => folder.readdir(path),
      mkdir: (path, options) => folder.mkdir(path, options),
      unlink: (path) => folder.unlink(path),
      rmdir: (path) => folder.rmdir(path),
      rename: (from, to) => folder.rename(from, to),
      utimes: (path, atime, mtime) => folder.utimes(path, atime, mtime),
    };
  }

  async #open(folder: Folder, path: string, flag: OpenMode): Promise<FolderFile> {
    const file = await folder.open(path, flag);
    const pieces = this.#pieces.get(path) ?? [];
    this.#pieces.set(path, pieces);
    return {
      async read(into: Uint8Array, position: number): Promise<number> {
        // Reads that run side by side may share `into`.
        const own = Buffer.allocUnsafe(into.length);
        const count = await file.read(own, position);
        const expected = Buffer.alloc(count);
        for (const piece of pieces) {
          const shift = piece.position - position;
          if (shift < count) expected.set(piece.data.subarray(Math.max(0, -shift), count - shift), Math.max(0, shift));
        }
        if (!expected.equals(own.subarray(0, count))) throw wrongContents(path);
        return own.copy(into, 0, 0, count);
      },
      write(data: Uint8Array, position: number): Promise<void> {
        pieces.push({ position, data });
        return file.write(data, position);
      },
      truncate: (size) => file.truncate(size),
      stat: () => file.stat(),
      sync: () => file.sync(),
      close: () => file.close(),
    };
  }
}
