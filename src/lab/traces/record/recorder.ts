/** Turns the calls that a mount has answered into trace lines. */
import type {
  AttributeChanges,
  FileHandle,
  Interruptible,
  Miss,
  OpenFlags,
  Stat,
} from "../../../cachemgr/file-system.js";
import type { Clock } from "../../../platform/clock.js";
import { isDirectory } from "../../../protocol/attributes.js";
import { messageOf } from "../../../protocol/errors.js";
import type { Id } from "../../../protocol/ids.js";
import type { Name } from "../../../protocol/names.js";
import type { CallOf, EntryType } from "../event.js";
import { callLine, headerLine } from "../native.js";
import { Places } from "./places.js";
import type { RecordingFile } from "./recording-file.js";
import { Scribe, shapeOf } from "./scribe.js";

function rounded(ms: number): number {
  return Math.round(ms * 1000) / 1000;
}

export class Recorder {
  readonly scribe = new Scribe((call) => {
    this.file.add(this.#header + callLine(call));
    this.#header = "";
  });
  readonly #places = new Places();
  readonly #startMs: number;
  /** Written with the first call, so that a mount that fails leaves an empty file, which the next may use. */
  #header = headerLine("Recorded by mfs mount");
  #handles = 0;

  constructor(
    private readonly file: Pick<RecordingFile, "add" | "stop" | "isStopped">,
    private readonly clock: Clock,
  ) {
    this.#startMs = clock.nowMs();
  }

  /** Runs `call`, and gives its result to `note`. A call that fails has changed nothing, and is left out. */
  async watch<T>(caller: Interruptible | undefined, call: () => Promise<T>, note: (result: T) => void): Promise<T> {
    const beganMs = this.clock.nowMs();
    const result = await call();
    this.note(caller?.thread, () => note(result), beganMs);
    return result;
  }

  note(thread: number | undefined, write: () => void, beganMs = this.clock.nowMs()): void {
    if (this.file.isStopped) return;
    const durationMs = rounded(this.clock.nowMs() - beganMs);
    this.scribe.stamp = { timeMs: rounded(beganMs - this.#startMs), durationMs, process: thread?.toString() };
    try {
      write();
    } catch (error) {
      this.file.stop(messageOf(error));
    }
  }

  lookedUp(directory: Id, name: Name, found: Stat | Miss): void {
    if ("mode" in found) {
      this.#places.set(directory, name, found.id);
      this.inspected(found);
      return;
    }
    this.#places.remove(directory, name);
    this.#at(directory, name, (path) => {
      this.scribe.absent(path);
      this.scribe.write({ op: "stat", path, error: "ENOENT" });
    });
  }

  inspected(stat: Stat): void {
    const shape = shapeOf(stat);
    this.#at(stat.id, undefined, (path) => {
      this.scribe.present(path, shape.type, shape.size);
      this.scribe.write({ op: "stat", path, ...shape });
    });
  }

  listed(directory: Id): void {
    this.#at(directory, undefined, (path) => {
      this.scribe.present(path, "directory");
      this.scribe.write({ op: "list", path });
    });
  }

  /** Without a `handle`, a change of size needs one of its own. */
  changed(stat: Stat, { size }: AttributeChanges, handle?: number): void {
    if (size !== undefined && handle !== undefined) {
      this.scribe.write({ op: "truncate", handle, size });
      return;
    }
    this.#at(stat.id, undefined, (path) => {
      if (size === undefined) {
        this.scribe.present(path, shapeOf(stat).type);
        this.scribe.write({ op: "touch", path });
      } else this.#briefly({ path }, size);
    });
  }

  made(directory: Id, name: Name, stat: Stat): void {
    this.#places.set(directory, name, stat.id);
    this.#at(directory, name, (path) => {
      if (isDirectory(stat.mode)) {
        this.scribe.absent(path);
        this.scribe.write({ op: "mkdir", path });
      } else this.#briefly({ path, create: "new" }, shapeOf(stat).size ?? 0);
    });
  }

  created(directory: Id, name: Name, file: FileHandle, flags: OpenFlags): number | undefined {
    this.#places.set(directory, name, file.id);
    return this.opened(file, { ...flags, write: true }, file.stat().size === 0);
  }

  /** The file's number in the trace, unless it has no path there. */
  opened(file: FileHandle, { write, truncate }: OpenFlags, isNew = false): number | undefined {
    const call = this.opening(file, ++this.#handles, write);
    if (call)
      this.scribe.open({ ...call, ...(isNew ? { create: "new" } : truncate ? { truncate, size: undefined } : {}) });
    return call?.handle;
  }

  opening(file: FileHandle, handle: number, write: boolean): CallOf<"open"> | undefined {
    const path = this.#places.pathOf(file.id);
    return path === undefined ? undefined : { op: "open", path, handle, write, size: file.stat().size };
  }

  deleted(directory: Id, name: Name, type: EntryType): void {
    this.#places.remove(directory, name);
    this.#at(directory, name, (path) => this.scribe.delete(path, type));
  }

  renamed(directory: Id, name: Name, toDirectory: Id, toName: Name): void {
    this.#at(directory, name, (path) => this.#at(toDirectory, toName, (to) => this.scribe.rename(path, to)));
    const id = this.#places.remove(directory, name);
    if (id !== undefined) this.#places.set(toDirectory, toName, id);
  }

  #briefly(how: Pick<CallOf<"open">, "path" | "create">, size: number): void {
    const handle = ++this.#handles;
    this.scribe.open({ op: "open", ...how, handle, write: true });
    this.scribe.write({ op: "truncate", handle, size });
    this.scribe.close(handle);
  }

  #at(id: Id, name: Name | undefined, use: (path: string) => void): void {
    const path = this.#places.pathOf(id, name);
    if (path !== undefined) use(path);
  }
}
