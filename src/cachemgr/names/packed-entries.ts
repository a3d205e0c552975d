import { firstIndex } from "../../platform/search.js";
import type { Id } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";

export interface DirectoryEntry {
  readonly name: Name;
  readonly id: Id;
  readonly mode: number;
}

/** A record is an identifier, a mode, the length of a name, and that name. */
const [MODE_AT, LENGTH_AT, NAME_AT] = [8, 10, 11];
const FIRST_BYTES = 256;

/** A directory's entries in one buffer. As objects and strings they take four times as much, in a heap that grows by a factor. */
export class PackedEntries implements Iterable<DirectoryEntry> {
  #bytes = Buffer.allocUnsafeSlow(FIRST_BYTES);
  #used = 0;
  readonly #starts: number[] = [];

  get length(): number {
    return this.#starts.length;
  }

  add(name: Name, id: Id, mode: number): void {
    const start = this.#used;
    this.#used += NAME_AT + name.length;
    if (this.#used > this.#bytes.length) {
      const larger = Buffer.allocUnsafeSlow(2 * this.#used);
      this.#bytes.copy(larger, 0, 0, start);
      this.#bytes = larger;
    }
    this.#bytes.writeDoubleLE(id, start);
    this.#bytes.writeUInt16LE(mode, start + MODE_AT);
    this.#bytes.writeUInt8(name.length, start + LENGTH_AT);
    this.#bytes.write(name, start + NAME_AT, "latin1");
    this.#starts.push(start);
  }

  /** By name. */
  sort(): void {
    const bytes = this.#bytes;
    this.#starts.sort((one, other) => {
      const [oneLength, otherLength] = [bytes[one + LENGTH_AT] as number, bytes[other + LENGTH_AT] as number];
      for (let at = NAME_AT, end = NAME_AT + Math.min(oneLength, otherLength); at < end; at++) {
        const difference = (bytes[one + at] as number) - (bytes[other + at] as number);
        if (difference !== 0) return difference;
      }
      return oneLength - otherLength;
    });
  }

  at(index: number): DirectoryEntry {
    const start = this.#starts[index] as number;
    return {
      name: this.#nameFrom(start),
      id: this.#bytes.readDoubleLE(start),
      mode: this.#bytes.readUInt16LE(start + MODE_AT),
    };
  }

  /** Of the first entry with a greater name, once they are sorted. */
  indexAfter(name: Name): number {
    return firstIndex(this.#starts, (start) => this.#nameFrom(start) > name);
  }

  *[Symbol.iterator](): Generator<DirectoryEntry> {
    for (let index = 0; index < this.length; index++) yield this.at(index);
  }

  #nameFrom(start: number): Name {
    return this.#bytes.toString("latin1", start + NAME_AT, start + NAME_AT + this.#bytes.readUInt8(start + LENGTH_AT));
  }
}
