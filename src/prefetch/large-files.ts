import type { Id } from "../protocol/ids.js";
import { MAX_MEDIUM_BYTES } from "./kinds.js";
import { bytesOf, type Catalog, type Known, type Range, type Request } from "./source.js";

/** They need only fill the link while their reader goes from one file to the next, so no more is fetched ahead of it. */
const MAX_LEAD_BYTES = 8 * 1024 * 1024;

/** The large files of a scan. Of each, it asks for the parts that `partsOf` picks, or for as much of the start as it may. */
export class LargeFiles {
  /** For each directory, those that are still to be fetched, in the order of their names. */
  readonly #waiting = new Map<Id, Known[]>();
  /** The bytes asked for of those that the program has not opened yet. */
  readonly #lead = new Map<Id, number>();
  #lastOpened: Known | undefined;

  constructor(
    private readonly catalog: Catalog,
    private readonly partsOf = ({ size }: Known, roomBytes: number): Range[] => [[0, Math.min(size, roomBytes)]],
  ) {}

  get isEmpty(): boolean {
    return this.#waiting.size === 0;
  }

  add(directory: Id, files: readonly Known[]): void {
    const wanted = files.filter(({ id }) => !this.#lead.has(id));
    if (wanted.length > 0) this.#waiting.set(directory, wanted);
  }

  opened(file: Known): void {
    this.#lead.delete(file.id);
    this.#lastOpened = file;
  }

  /** With less room than `leastBytes`, it waits for more. */
  next(allowanceBytes: number, leastBytes: number = MAX_MEDIUM_BYTES): Request | undefined {
    const leadBytes = [...this.#lead.values()].reduce((sum, bytes) => sum + bytes, 0);
    const roomBytes = Math.floor(Math.min(allowanceBytes, MAX_LEAD_BYTES - leadBytes));
    if (roomBytes < leastBytes) return undefined;
    for (let id = this.#take(); id !== undefined; id = this.#take()) {
      const file = this.catalog.describe(id);
      if (!file || !(file.isMissing || file.unsent) || id === this.#lastOpened?.id) continue;
      const ranges = this.partsOf(file, roomBytes);
      this.#lead.set(id, bytesOf(ranges));
      return file.unsent ? { kind: "relay", id, maxBytes: bytesOf(ranges) } : { kind: "contents", id, ranges };
    }
    return undefined;
  }

  /** The one that follows the program's file, or else any. */
  #take(): Id | undefined {
    const last = this.#lastOpened;
    const [first] = this.#waiting.keys();
    const directory = last && this.#waiting.has(last.parent) ? last.parent : first;
    if (directory === undefined) return undefined;
    const files = this.#waiting.get(directory) ?? [];
    const following = directory === last?.parent ? files.findIndex(({ name }) => name > last.name) : 0;
    const [file] = files.splice(Math.max(0, following), 1);
    if (files.length === 0) this.#waiting.delete(directory);
    return file?.id;
  }
}
