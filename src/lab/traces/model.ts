/**
 * The tree as a trace reveals it. What a call finds, and no earlier call made, must have been there from the start, and
 * at least as large as it was seen to be. A call that contradicts earlier ones teaches nothing: its replay will mismatch.
 */
import { type EntryType, type EventOf, joinPath, parentOf, TraceError, type TraceEvent } from "./event.js";

const MAX_NAMES = 2_000_000;
/** Stands for whatever kept a directory from being deleted. */
const UNSEEN_ENTRY = "unseen-entry";

/** A file or a directory, through all its renames. */
export class Entry {
  type: EntryType | undefined;
  /** Null is a name that is known to be absent. */
  children: Map<string, Entry | null> | undefined;
  /** False while nothing shows that it is really there. */
  exists: boolean;
  /** A lower bound, until `isSizeExact`. */
  size = 0;
  isSizeExact: boolean;
  initialSize = 0;
  /** What was added at an end whose place was not known. */
  #appendedBytes = 0;
  wasOpened = false;
  /** First seen by an open that may have created it. Only contents can show that it was there before. */
  mayBeNew = false;

  /** `serial` is the same in every pass over a trace. `home` is where it lay at the start, unless the trace made it. */
  constructor(
    readonly serial: number,
    readonly home?: { readonly directory: Entry | undefined; readonly name: string },
  ) {
    this.exists = this.isSizeExact = home === undefined;
  }

  get initialPath(): string {
    return this.home?.directory ? joinPath(this.home.directory.initialPath, this.home.name) : "";
  }

  get hasEntries(): boolean {
    return [...(this.children?.values() ?? [])].some((child) => child?.exists);
  }

  confirm(type?: EntryType): void {
    this.type ??= type;
    if (this.exists) return;
    this.exists = true;
    this.home?.directory?.confirm("directory");
  }

  sawSize(size: number, isExact: boolean): void {
    if (this.isSizeExact) return;
    if (size > this.size) {
      this.size = size;
      this.initialSize = size - this.#appendedBytes;
    }
    this.isSizeExact = isExact;
  }

  /** Without an offset, at the end. */
  write(offset: number | undefined, length: number): void {
    if (offset === undefined) this.#appendedBytes += length;
    if (length > 0) this.size = Math.max(this.size, (offset ?? this.size) + length);
  }

  resize(size: number): void {
    this.size = size;
    this.isSizeExact = true;
  }
}

function nameOf(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

export class Model {
  /** All that may have been there at the start, each after its directory. */
  readonly originals: Entry[] = [];
  readonly #root = new Entry(0, { directory: undefined, name: "" });
  readonly #handles = new Map<number, Entry>();
  #serial = 0;
  #names = 0;

  constructor() {
    this.#root.confirm("directory");
  }

  /** Returns what the call acted on, or what was in its way. */
  apply(event: TraceEvent): Entry | undefined {
    if (this.#names + this.#handles.size > MAX_NAMES)
      throw new TraceError(
        event.line,
        `a trace has at most ${MAX_NAMES} names and open files; split it before this line`,
      );
    if (!("path" in event)) return this.#applyToHandle(event);
    if (event.error !== undefined) return this.#applyFailure(event.path, event.error);
    switch (event.op) {
      case "open":
        return this.#open(event);
      case "stat": {
        const entry = this.#found(event.path, event.type);
        if (event.size !== undefined) entry?.sawSize(event.size, true);
        return entry;
      }
      case "list":
        return this.#found(event.path, "directory");
      case "touch":
        return this.#found(event.path);
      case "mkdir":
        return this.#make(event.path, "directory");
      case "delete":
        return this.#take(event.path, this.#found(event.path, event.type));
      case "delete-tree":
        return this.#take(event.path, this.#at(event.path));
      case "rename": {
        const entry = this.#take(event.path, this.#found(event.path));
        if (entry) this.#put(this.#found(parentOf(event.to), "directory"), event.to, entry);
        return entry;
      }
      case "outside": {
        const old = this.#take(event.path, this.#at(event.path));
        const entry = event.type && this.#make(event.path, event.type);
        entry?.resize(event.size ?? 0);
        return entry ?? old;
      }
    }
  }

  /** What is known to be at `path`. Asking changes nothing. */
  known(path: string): Entry | undefined {
    let entry: Entry | null | undefined = this.#root;
    for (const name of path === "" ? [] : path.split("/")) entry = entry?.children?.get(name);
    return entry?.exists ? entry : undefined;
  }

  /** Whether the trace so far rules out that anything is at `path`. Asking changes nothing. */
  isAbsent(path: string): boolean {
    let entry = this.#root;
    for (const name of path === "" ? [] : path.split("/")) {
      const child = entry.children?.get(name);
      if (!child) return child === null || !entry.home || entry.type === "file";
      entry = child;
    }
    return false;
  }

  /** What is at `path`, or may be. Undefined if nothing can be. */
  #at(path: string): Entry | undefined {
    let entry = this.#root;
    if (path === "") return entry;
    for (const name of path.split("/")) {
      const child = this.#child(entry, name);
      if (!child) return undefined;
      entry = child;
    }
    return entry;
  }

  #child(directory: Entry, name: string): Entry | undefined {
    const known = directory.children?.get(name);
    if (known !== undefined || !directory.home || directory.type === "file") return known ?? undefined;
    const entry = new Entry(++this.#serial, { directory, name });
    this.originals.push(entry);
    this.#put(directory, name, entry);
    return entry;
  }

  #found(path: string, type?: EntryType): Entry | undefined {
    const entry = this.#at(path);
    entry?.confirm(type);
    return entry;
  }

  #put(directory: Entry | undefined, path: string, entry: Entry | null): void {
    if (!directory) return;
    directory.children ??= new Map();
    this.#names -= directory.children.size;
    // In a directory that the trace made, every name that is not listed is absent.
    if (entry || directory.home) directory.children.set(nameOf(path), entry);
    else directory.children.delete(nameOf(path));
    this.#names += directory.children.size;
  }

  #take(path: string, entry: Entry | undefined): Entry | undefined {
    if (entry) this.#put(this.#at(parentOf(path)), path, null);
    return entry;
  }

  #make(path: string, type: EntryType): Entry | undefined {
    const directory = this.#found(parentOf(path), "directory");
    const present = directory?.children?.get(nameOf(path));
    if (!directory || present?.exists) return present ?? undefined;
    const entry = new Entry(++this.#serial);
    entry.type = type;
    this.#put(directory, path, entry);
    return entry;
  }

  #open({ path, handle, create, truncate, type, size }: EventOf<"open">): Entry | undefined {
    let entry = create === "new" ? undefined : this.#at(path);
    if (entry && create && !entry.exists && type !== "directory") entry.mayBeNew = true;
    if (!entry && create) entry = this.#make(path, type ?? "file");
    if (!entry) {
      this.#handles.delete(handle);
      return undefined;
    }
    entry.confirm(type ?? (create || truncate ? "file" : undefined));
    if (size !== undefined) entry.sawSize(size, true);
    if (truncate) entry.resize(0);
    entry.wasOpened = true;
    this.#handles.set(handle, entry);
    return entry;
  }

  #applyToHandle(event: Exclude<TraceEvent, { path: string }>): Entry | undefined {
    const entry = this.#handles.get(event.handle);
    if (event.op === "close") this.#handles.delete(event.handle);
    if (!entry || event.error !== undefined) return entry;
    if (event.op === "read" || event.op === "write" || event.op === "truncate") entry.confirm("file");
    if (event.op === "read") {
      const count = event.count ?? event.length;
      if (count > 0) entry.sawSize(event.offset + count, count < event.length);
    } else if (event.op === "write") entry.write(event.offset, event.length);
    else if (event.op === "truncate") entry.resize(event.size);
    else if (event.op === "fstat" && event.size !== undefined) entry.sawSize(event.size, true);
    return entry;
  }

  #applyFailure(path: string, error: string): Entry | undefined {
    if (error === "EEXIST") return this.#found(path);
    if (error === "EISDIR") return this.#found(path, "directory");
    if (error === "ENOTEMPTY") {
      const directory = this.#found(path, "directory");
      if (directory && !directory.hasEntries) this.#child(directory, UNSEEN_ENTRY)?.confirm("file");
      return directory;
    }
    const entry = this.#at(path);
    if (error === "ENOENT" && !entry?.exists) this.#take(path, entry);
    return entry?.exists ? entry : undefined;
  }
}
