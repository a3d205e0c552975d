/** Synthetic contents that follow from a name, so that any reader can check them. */
import { type Cipher, createCipheriv, createHash } from "node:crypto";
import { wrongContents } from "../dist/lab/workloads/program.js";

/** Encrypting zeros with it gives an endless stream that does not compress. */
export function streamOf(name: string): Cipher {
  return createCipheriv("aes-256-ctr", createHash("sha256").update(name).digest(), Buffer.alloc(16));
}

export function contentsOf(name: string, bytes: number): Buffer {
  return streamOf(name).update(Buffer.alloc(bytes));
}

export function check(path: string, found: Buffer, expected: Buffer): void {
  if (!found.equals(expected)) throw wrongContents(path);
}

/** The numbered small files of one directory, from `first` on. */
export interface Batch {
  readonly directory: string;
  readonly first: number;
  readonly count: number;
  readonly bytes: number;
}

export function nameOf(index: number): string {
  return `f${String(index).padStart(7, "0")}`;
}

export function* filesOf({ directory, first, count, bytes }: Batch): Generator<{ path: string; data: Buffer }> {
  for (let index = first; index < first + count; index++) {
    const path = `${directory}/${nameOf(index)}`;
    yield { path, data: contentsOf(path, bytes) };
  }
}

const BATCH_FILES = 1000;

/** `files` files, a thousand to a batch: each batch in a directory of its own, unless one is given for all. */
export function batchesOf(files: number, bytes: number, directory?: string): Batch[] {
  return Array.from({ length: Math.ceil(files / BATCH_FILES) }, (_, index) => {
    const first = index * BATCH_FILES;
    return { directory: directory ?? `d${index}`, first, count: Math.min(BATCH_FILES, files - first), bytes };
  });
}
