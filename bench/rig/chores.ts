/** A process on a client's host. It makes blocking calls one after another, as an ordinary program does. */
import { createHash } from "node:crypto";
import { closeSync, mkdirSync, openSync, readdirSync, readFileSync, readSync, statSync, writeFileSync } from "node:fs";
import { serveParent } from "../../dist/lab/child.js";
import { MB } from "../../dist/lab/workloads/contents.js";
import { wrongContents } from "../../dist/lab/workloads/program.js";
import { type Batch, check, filesOf, nameOf, streamOf } from "../data.js";

const api = {
  ready(): void {},

  write(root: string, batch: Batch): void {
    mkdirSync(`${root}/${batch.directory}`, { recursive: true });
    for (const { path, data } of filesOf(batch)) writeFileSync(`${root}/${path}`, data);
  },

  read(root: string, batch: Batch): void {
    for (const { path, data } of filesOf(batch)) check(path, readFileSync(`${root}/${path}`), data);
  },

  /** Lists a directory that holds just this batch, and checks each name and size. */
  walk(root: string, { directory, first, count, bytes }: Batch): void {
    const names = readdirSync(`${root}/${directory}`).sort();
    const isRight = (name: string, index: number): boolean =>
      name === nameOf(first + index) && statSync(`${root}/${directory}/${name}`).size === bytes;
    if (names.length !== count || !names.every(isRight)) throw wrongContents(directory);
  },

  /** Returns the hash of what it wrote. */
  writeStream(path: string, bytes: number): string {
    const [stream, hash, zeros, fd] = [streamOf(path), createHash("sha256"), Buffer.alloc(MB), openSync(path, "w")];
    for (let left = bytes; left > 0; left -= MB) {
      const piece = stream.update(zeros.subarray(0, left));
      hash.update(piece);
      writeFileSync(fd, piece);
    }
    closeSync(fd);
    return hash.digest("hex");
  },

  hash(path: string): string {
    const [hash, piece, fd] = [createHash("sha256"), Buffer.alloc(MB), openSync(path, "r")];
    for (let count = readSync(fd, piece); count > 0; count = readSync(fd, piece)) hash.update(piece.subarray(0, count));
    closeSync(fd);
    return hash.digest("hex");
  },

  /** To a program on this host's own loopback. */
  async post(port: number, path: string): Promise<unknown> {
    return (await fetch(`http://127.0.0.1:${port}/${path}`, { method: "POST" })).json();
  },
};
export type Chores = typeof api;

serveParent(api, async () => {});
