/** Makes one step's calls on a folder, and compares what happens with what the trace says. */
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import type { Folder, FolderFile, FolderStat } from "../testbed/testbed.js";
import type { EntryType, EventOf, TraceEvent } from "../traces/event.js";
import { deleteTree, isAbsence, makeFile, PART_BYTES, writeRandom } from "./contents.js";
import type { Step } from "./plan.js";
import { matchesWildcard } from "./wildcard.js";

/** Any fixed time serves, and keeps a simulation repeatable. */
const TOUCH_TIME = new Date("2020-01-01T00:00:00Z");

export interface Difference {
  readonly expected: string;
  readonly actual: string;
}

export interface Outcome {
  path: string;
  /** Whether its time counts as writing rather than reading. */
  changes: boolean;
  bytes: number;
  difference?: Difference;
}

interface Opened {
  readonly path: string;
  /** Windows opens directories too. They have no file here. */
  readonly file?: FolderFile;
  isChanged: boolean;
}

function compare(expected: number | undefined, actual: number, unit: string): Difference | undefined {
  if (expected === undefined || expected === actual) return undefined;
  return { expected: `${expected} ${unit}`, actual: `${actual} ${unit}` };
}

function compareStat(expected: { type?: EntryType; size?: number }, stat: FolderStat): Difference | undefined {
  const type = stat.isDirectory() ? "directory" : "file";
  if (expected.type && expected.type !== type) return { expected: `a ${expected.type}`, actual: `a ${type}` };
  return type === "file" ? compare(expected.size, stat.size, "bytes") : undefined;
}

function isChange(event: TraceEvent): boolean {
  if (event.op === "open") return event.create !== undefined || event.truncate === true;
  return !["read", "stat", "fstat", "list", "close"].includes(event.op);
}

export class Performer {
  readonly #handles = new Map<number, Opened>();
  /** What is read is thrown away, so all reads share this. */
  readonly #scratch = Buffer.allocUnsafe(PART_BYTES);

  constructor(private readonly folder: Folder) {}

  /** Rejects only for a failure that is not a file system's. */
  async perform(step: Step): Promise<Outcome> {
    const { event } = step;
    const outcome: Outcome = { path: "path" in event ? event.path : "", changes: isChange(event), bytes: 0 };
    let actual: string | undefined;
    try {
      outcome.difference = await ("path" in event
        ? this.#onPath(event, step.isDirectory)
        : this.#onHandle(event, outcome));
    } catch (error) {
      actual = codeOf(error);
      if (!actual || !/^E[A-Z0-9]+$/.test(actual)) throw error;
    }
    if (actual !== event.error && !(isAbsence(actual) && isAbsence(event.error)))
      outcome.difference = { expected: event.error ?? "success", actual: actual ?? "success" };
    return outcome;
  }

  /** Closes what the trace left open. */
  async closeAll(): Promise<void> {
    const closing = await Promise.allSettled([...this.#handles.values()].map(({ file }) => file?.close()));
    this.#handles.clear();
    for (const result of closing) if (result.status === "rejected") throw result.reason;
  }

  async #onPath(event: Extract<TraceEvent, { path: string }>, isDirectory: boolean): Promise<Difference | undefined> {
    const { folder } = this;
    const path = event.path || ".";
    switch (event.op) {
      case "open":
        return this.#open(event, path, isDirectory);
      case "stat":
        return compareStat(event, await folder.stat(path));
      case "list": {
        const names = (await folder.readdir(path)).filter((name) => matchesWildcard(event.pattern ?? "*", name));
        return compare(event.count, names.length, "names");
      }
      case "touch":
        await folder.utimes(path, TOUCH_TIME, TOUCH_TIME);
        break;
      case "mkdir":
        await folder.mkdir(path);
        break;
      case "delete":
        await ((event.type ? event.type === "directory" : isDirectory) ? folder.rmdir(path) : folder.unlink(path));
        break;
      case "delete-tree":
        await deleteTree(folder, path);
        break;
      case "rename":
        await folder.rename(path, event.to);
        break;
      case "outside":
        await deleteTree(folder, path);
        if (event.type === "directory") await folder.mkdir(path);
        if (event.type === "file") await makeFile(folder, path, event.size ?? 0, 0, new SeededRandom(event.line));
    }
    return undefined;
  }

  async #open(event: EventOf<"open">, path: string, isDirectory: boolean): Promise<undefined> {
    const isChanged = isChange(event);
    let file: FolderFile | undefined;
    if (event.type === "directory" || (isDirectory && !isChanged && !event.error))
      await this.#openDirectory(event, path);
    else file = await this.#openFile(event, path);
    if (event.error !== undefined) return void (await file?.close());
    const old = this.#handles.get(event.handle);
    this.#handles.set(event.handle, { path, file, isChanged });
    await old?.file?.close();
  }

  async #openDirectory({ create }: EventOf<"open">, path: string): Promise<void> {
    if (create)
      await this.folder
        .mkdir(path)
        .catch((error: unknown) =>
          create === "maybe" && codeOf(error) === "EEXIST" ? undefined : Promise.reject(error),
        );
    if (!(await this.folder.stat(path)).isDirectory()) throw new FsError("ENOTDIR");
  }

  async #openFile({ create, truncate, write }: EventOf<"open">, path: string): Promise<FolderFile> {
    const { folder } = this;
    if (create === "new") return folder.open(path, "wx+");
    if (truncate) {
      if (!create) await folder.stat(path);
      return folder.open(path, "w+");
    }
    try {
      return await folder.open(path, write ? "r+" : "r");
    } catch (error) {
      if (!create || codeOf(error) !== "ENOENT") throw error;
      return folder.open(path, "w+");
    }
  }

  async #onHandle(event: Exclude<TraceEvent, { path: string }>, outcome: Outcome): Promise<Difference | undefined> {
    const opened = this.#handles.get(event.handle);
    if (!opened) throw new FsError("EBADF");
    const { file } = opened;
    outcome.path = opened.path;
    opened.isChanged ||= outcome.changes;
    if (event.op === "close") {
      outcome.changes = opened.isChanged;
      this.#handles.delete(event.handle);
      await file?.close();
    } else if (event.op === "sync") await file?.sync();
    else if (event.op === "fstat") return file && compareStat(event, await file.stat());
    else if (!file) throw new FsError("EISDIR");
    else if (event.op === "truncate") await file.truncate(event.size);
    else if (event.op === "write") {
      await writeRandom(file, event.offset ?? (await file.stat()).size, event.length, new SeededRandom(event.line));
      outcome.bytes = event.length;
    } else {
      outcome.bytes = await this.#read(file, event);
      return compare(event.count ?? event.length, outcome.bytes, "bytes");
    }
    return undefined;
  }

  async #read(file: FolderFile, { offset, length }: EventOf<"read">): Promise<number> {
    let done = 0;
    while (done < length) {
      const part = this.#scratch.subarray(0, Math.min(PART_BYTES, length - done));
      const count = await file.read(part, offset + done);
      done += count;
      if (count < part.length) break;
    }
    return done;
  }
}
