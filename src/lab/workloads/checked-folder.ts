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
        const count = await file.read(into, position);
        const expected = Buffer.alloc(count);
        for (const piece of pieces) {
          const shift = piece.position - position;
          if (shift < count) expected.set(piece.data.subarray(Math.max(0, -shift), count - shift), Math.max(0, shift));
        }
        if (!expected.equals(into.subarray(0, count))) throw wrongContents(path);
        return count;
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
