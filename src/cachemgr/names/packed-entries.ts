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

function fieldsOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** A directory's entries in one buffer. As objects and strings they take four times as much, in a heap that grows by a factor. */
export class PackedEntries implements Iterable<DirectoryEntry> {
  #bytes = Buffer.allocUnsafeSlow(FIRST_BYTES);
  /** The same memory. Its reads are several times quicker. */
  #fields = fieldsOf(this.#bytes);
  #used = 0;
  #starts: number[] = [];

  get length(): number {
    return this.#starts.length;
  }

  add(name: Name, id: Id, mode: number): void {
    const start = this.#used;
    this.#used += NAME_AT + name.length;
    if (this.#used > this.#bytes.length) {
      const larger = Buffer.allocUnsafeSlow(2 * this.#used);
      this.#bytes.copy(larger, 0, 0, start);
      this.#use(larger);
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
      id: this.idAt(index),
      mode: this.#bytes.readUInt16LE(start + MODE_AT),
    };
  }

  idAt(index: number): Id {
    return this.#fields.getFloat64(this.#starts[index] as number, true);
  }

  /** The entries whose nodes pass a test. */
  whose(test: (id: Id) => boolean): DirectoryEntry[] {
    const found: DirectoryEntry[] = [];
    for (let index = 0; index < this.length; index++) if (test(this.idAt(index))) found.push(this.at(index));
    return found;
  }

  /** Of sorted entries. The result shares their memory, so nothing may be added to either. */
  without(names: ReadonlySet<Name>): PackedEntries {
    const dropped: number[] = [];
    for (const name of names) {
      const index = this.indexAfter(name) - 1;
      if (index >= 0 && this.at(index).name === name) dropped.push(index);
    }
    if (dropped.length === 0) return this;
    dropped.sort((one, other) => other - one);
    const starts: number[] = [];
    for (let index = 0; index < this.length; index++) {
      if (index === dropped.at(-1)) dropped.pop();
      else starts.push(this.#starts[index] as number);
    }
    return PackedEntries.#of(this.#bytes.subarray(0, this.#used), starts);
  }

  /** Both must be sorted, and have no name in common. */
  mergedWith(others: PackedEntries): PackedEntries {
    if (others.length === 0) return this;
    const starts: number[] = [];
    let index = 0;
    const takeUntil = (end: number): void => {
      for (; index < end; index++) starts.push(this.#starts[index] as number);
    };
    for (const start of others.#starts) {
      takeUntil(this.indexAfter(others.#nameFrom(start)));
      starts.push(this.#used + start);
    }
    takeUntil(this.length);
    const parts = [this.#bytes.subarray(0, this.#used), others.#bytes.subarray(0, others.#used)];
    return PackedEntries.#of(Buffer.concat(parts), starts);
  }

  static #of(bytes: Buffer<ArrayBuffer>, starts: number[]): PackedEntries {
    const entries = new PackedEntries();
    entries.#use(bytes);
    entries.#used = bytes.length;
    entries.#starts = starts;
    return entries;
  }

  /** Of the first entry with a greater name, once they are sorted. */
  indexAfter(name: Name): number {
    return firstIndex(this.#starts, (start) => this.#nameFrom(start) > name);
  }

  *[Symbol.iterator](): Generator<DirectoryEntry> {
    for (let index = 0; index < this.length; index++) yield this.at(index);
  }

  #use(bytes: Buffer<ArrayBuffer>): void {
    this.#bytes = bytes;
    this.#fields = fieldsOf(bytes);
  }

  #nameFrom(start: number): Name {
    return this.#bytes.toString("latin1", start + NAME_AT, start + NAME_AT + this.#bytes.readUInt8(start + LENGTH_AT));
  }
}
