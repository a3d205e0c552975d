import * as fs from "node:fs";
import type { RescuedFile } from "../cachemgr/index.js";
import { hasCode } from "../platform/system-error.js";
import { isDirectory, isRegular } from "../protocol/attributes.js";
import { MAX_NAME_BYTES } from "../protocol/limits.js";
import { checkName, type Name, nameFromText, nameToText } from "../protocol/names.js";

const STEP_BYTES = 1024 * 1024;
const ZEROS = Buffer.alloc(STEP_BYTES);

function raw(path: Name): Buffer {
  return Buffer.from(path, "latin1");
}

/** Calls `make` with `name`, then `name.1` and so on, until one is free. */
function underFreeName(directory: Name, name: Name, make: (path: Buffer) => void): Name {
  checkName(name);
  for (let attempt = 0; ; attempt++) {
    const suffix = attempt === 0 ? "" : `.${attempt}`;
    const path = `${directory}/${name.slice(0, MAX_NAME_BYTES - suffix.length)}${suffix}`;
    try {
      make(raw(path));
      return path;
    } catch (error) {
      if (!hasCode(error, "EEXIST")) throw error;
    }
  }
}

/** A symbolic link counts as a name that is taken, so that nothing is written through one. */
function makeDirectory(path: Buffer): void {
  if (!fs.lstatSync(path, { throwIfNoEntry: false })?.isDirectory()) fs.mkdirSync(path);
}

function copyContents(file: RescuedFile, path: Buffer): void {
  const fd = fs.openSync(path, "wx", (file.mode & 0o777) | 0o600);
  try {
    const buffer = Buffer.allocUnsafe(Math.min(STEP_BYTES, file.size));
    for (let position = 0; position < file.size; ) {
      const part = buffer.subarray(0, file.read(buffer.subarray(0, file.size - position), position));
      if (part.length === 0) throw new Error(`the cache has only the first ${position} of its ${file.size} bytes`);
      const isHole = part.equals(ZEROS.subarray(0, part.length));
      for (let done = 0; !isHole && done < part.length; ) {
        done += fs.writeSync(fd, part, done, part.length - done, position + done);
      }
      position += part.length;
    }
    fs.ftruncateSync(fd, file.size);
    const mtime = new Date(Number(file.mtimeNs / 1_000_000n));
    fs.futimesSync(fd, mtime, mtime);
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/** Writes a file below `folder`, overwriting nothing. Returns its path there, or undefined for a special file. */
export function saveRescued(folder: string, file: RescuedFile): string | undefined {
  const { target, mode } = file;
  if (target === undefined && !isDirectory(mode) && !isRegular(mode)) return undefined;
  const make = (path: Buffer): void => {
    if (target !== undefined) fs.symlinkSync(raw(target), path);
    else if (isDirectory(mode)) makeDirectory(path);
    else copyContents(file, path);
  };
  const root = nameFromText(folder);
  const directory = file.path.slice(0, -1).reduce((parent, name) => underFreeName(parent, name, makeDirectory), root);
  return nameToText(underFreeName(directory, file.path.at(-1) ?? "", make).slice(root.length + 1));
}
