import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";

const MAX_FILES = 20_000;
/** Two opens further apart than this are not taken to belong together. */
const TOGETHER_MS = 5000;

/** A file by its directory and name, since a save by rename gives it a new identifier. */
export type FileKey = `${number}/${string}`;

export function keyOf(parent: Id, name: Name): FileKey {
  return `${parent}/${name}`;
}

export function placeOf(key: FileKey): [parent: Id, name: Name] {
  const slash = key.indexOf("/");
  return [Number(key.slice(0, slash)), key.slice(slash + 1)];
}

/** Learns which files are used together: for each, the one that was opened next. */
export class Habits {
  /** Something has been learned since `save`. */
  isChanged = false;
  readonly #next: Map<FileKey, FileKey>;
  #last: { readonly key: FileKey; readonly atMs: number } | undefined;

  constructor(saved: readonly (readonly [FileKey, FileKey])[] = []) {
    this.#next = new Map(saved);
  }

  /** Returns whether this open begins a new spell of work. */
  opened(key: FileKey, nowMs: number): boolean {
    const last = this.#last;
    this.#last = { key, atMs: nowMs };
    if (!last || nowMs - last.atMs > TOGETHER_MS) return true;
    if (last.key === key || this.#next.get(last.key) === key) return false;
    this.#next.delete(last.key);
    this.#next.set(last.key, key);
    this.isChanged = true;
    if (this.#next.size > MAX_FILES)
      for (const oldest of [...this.#next.keys()].slice(0, MAX_FILES / 10)) this.#next.delete(oldest);
    return false;
  }

  /** What followed a file last time, in order. */
  after(key: FileKey, count: number): FileKey[] {
    const chain = new Set([key]);
    for (let next = this.#next.get(key); next && !chain.has(next) && chain.size <= count; next = this.#next.get(next))
      chain.add(next);
    return [...chain].slice(1);
  }

  save(): [FileKey, FileKey][] {
    this.isChanged = false;
    return [...this.#next];
  }
}
