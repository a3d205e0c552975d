/**
 * Writes a mount's calls as a trace that agrees with itself. It follows the tree as a replay will, and where a call shows
 * something that the earlier ones do not explain, such as a colleague's save, it first writes an `outside` line.
 */
import type { Stat } from "../../../cachemgr/file-system.js";
import { isDirectory, isRegular } from "../../../protocol/attributes.js";
import { type Call, type CallOf, type EntryType, parentOf } from "../event.js";
import { type Entry, Model } from "../model.js";

export type Stamp = Pick<Call, "timeMs" | "durationMs" | "process">;

/** A link or a special file counts as an empty file. */
export function shapeOf({ mode, size }: Stat): { type: EntryType; size?: number } {
  return isDirectory(mode) ? { type: "directory" } : { type: "file", size: isRegular(mode) ? size : 0 };
}

export class Scribe {
  readonly #model = new Model();
  readonly #open = new Map<number, Entry | undefined>();
  /** Of the call that is being written. */
  stamp: Stamp = {};
  #line = 1;

  constructor(private readonly output: (call: Call) => void) {}

  write(call: Call): Entry | undefined {
    const entry = this.#model.apply({ ...call, line: ++this.#line });
    this.output({ ...this.stamp, ...call });
    return entry;
  }

  /** Makes it true, for a replay, that this is at `path`. */
  present(path: string, type: EntryType, size?: number): void {
    const known = this.#model.known(path);
    if (known?.type === type && (size === undefined || !known.isSizeExact || known.size === size)) return;
    if (path !== "") this.present(parentOf(path), "directory");
    if (known || this.#model.isAbsent(path)) this.write({ op: "outside", path, type, size });
  }

  absent(path: string): void {
    this.present(parentOf(path), "directory");
    if (this.#model.known(path)) this.write({ op: "outside", path });
  }

  open(call: CallOf<"open">): void {
    if (call.create) this.absent(call.path);
    else this.present(call.path, "file", call.size);
    this.#open.set(call.handle, this.write(call));
  }

  close(handle: number): void {
    this.#open.delete(handle);
    this.write({ op: "close", handle });
  }

  /** A file can change under its reader, through another link or when it is locked. `reopening` says what it is now. */
  read(call: CallOf<"read">, reopening: () => CallOf<"open"> | undefined): void {
    const agrees = (): boolean =>
      call.count === Math.min(call.length, Math.max(0, (this.#open.get(call.handle)?.size ?? 0) - call.offset));
    const again = agrees() ? undefined : reopening();
    if (again) this.open(again);
    if (agrees()) this.write(call);
  }

  delete(path: string, type: EntryType): void {
    this.present(path, type);
    const isEmptied = this.#model.known(path)?.hasEntries;
    this.write(isEmptied ? { op: "delete-tree", path } : { op: "delete", path, type });
  }

  rename(path: string, to: string): void {
    const type = this.#model.known(path)?.type;
    if (type === undefined || `${to}/`.startsWith(`${path}/`) || path.startsWith(`${to}/`)) return;
    if (type === "directory" || this.#model.known(to)?.type !== "file") this.absent(to);
    this.write({ op: "rename", path, to });
  }
}
