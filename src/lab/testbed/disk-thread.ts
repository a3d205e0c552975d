/** A thread that makes one blocking file system call at a time. */
import * as fs from "node:fs";
import { parentPort } from "node:worker_threads";
import { type Answer, failureOf } from "../child.js";

export interface DiskStat {
  readonly size: number;
  readonly mode: number;
}

function brief({ size, mode }: fs.Stats): DiskStat {
  return { size, mode };
}

const calls = {
  open: (path: string, flag: string): number => fs.openSync(path, flag, 0o644),
  read(fd: number, length: number, position: number): Uint8Array {
    const data = Buffer.allocUnsafeSlow(length);
    let done = 0;
    for (let count = 1; count > 0 && done < length; done += count)
      count = fs.readSync(fd, data, done, length - done, position + done);
    return data.subarray(0, done);
  },
  write(fd: number, data: Uint8Array, position: number): void {
    for (let done = 0; done < data.length; ) done += fs.writeSync(fd, data, done, data.length - done, position + done);
  },
  truncate: (fd: number, size: number): void => fs.ftruncateSync(fd, size),
  fstat: (fd: number): DiskStat => brief(fs.fstatSync(fd)),
  sync: (fd: number): void => fs.fsyncSync(fd),
  close: (fd: number): void => fs.closeSync(fd),
  readFile: (path: string): Uint8Array => fs.readFileSync(path),
  writeFile: (path: string, data: Uint8Array): void => fs.writeFileSync(path, data, { mode: 0o644 }),
  stat: (path: string): DiskStat => brief(fs.statSync(path)),
  readdir: (path: string): string[] => fs.readdirSync(path),
  mkdir: (path: string, recursive: boolean): void => void fs.mkdirSync(path, { recursive, mode: 0o755 }),
  unlink: (path: string): void => fs.unlinkSync(path),
  rmdir: (path: string): void => fs.rmdirSync(path),
  rename: (from: string, to: string): void => fs.renameSync(from, to),
  utimes: (path: string, atime: Date, mtime: Date): void => fs.utimesSync(path, atime, mtime),
};
export type DiskCalls = typeof calls;

function answer(name: keyof DiskCalls, parameters: never[]): Answer {
  try {
    const call: (...parameters: never[]) => unknown = calls[name];
    return { result: call(...parameters) };
  } catch (error) {
    return { failure: failureOf(error) };
  }
}

parentPort?.on("message", ([name, parameters]: [keyof DiskCalls, never[]]) => {
  const reply = answer(name, parameters);
  const data = "result" in reply && reply.result instanceof Uint8Array ? reply.result.buffer : undefined;
  // A small buffer may be a part of a pool, which has to be copied.
  parentPort?.postMessage(reply, data instanceof ArrayBuffer && data.byteLength > Buffer.poolSize ? [data] : []);
});
parentPort?.postMessage({ result: "ready" } satisfies Answer);
