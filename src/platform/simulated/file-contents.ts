import type { Random } from "../random.js";
import { systemError } from "../system-error.js";

const PAGE_BYTES = 4096;
/** Stands for every page that was written full of zeros. It is never changed. */
const ZEROS = Buffer.alloc(PAGE_BYTES);

/** The room on one disk. */
export class Space {
  capacityBytes = 2 ** 40;
  usedBytes = 0;

  /** A negative count gives room back. */
  take(bytes: number): void {
    if (bytes > 0 && this.usedBytes + bytes > this.capacityBytes) {
      throw systemError("ENOSPC", "ENOSPC: no space left on device");
    }
    this.usedBytes += bytes;
  }
}

/** How to undo the changes made between the starts of two syncs. */
interface Undo {
  readonly epoch: number;
  readonly size: number;
  readonly pages: Map<number, Buffer | undefined>;
}

/** A sparse file that remembers what it held when it was last synced. */
export class FileContents {
  size = 0;
  private readonly pages = new Map<number, Buffer>();
  private undos: Undo[] = [];
  private epoch = 0;

  constructor(private readonly space: Space) {}

  get allocatedBytes(): number {
    return this.pages.size * PAGE_BYTES;
  }

  read(into: Buffer, position: number): number {
    const count = Math.max(0, Math.min(into.length, this.size - position));
    for (let done = 0; done < count; ) {
      const offset = (position + done) % PAGE_BYTES;
      const length = Math.min(PAGE_BYTES - offset, count - done);
      const page = this.pages.get(Math.floor((position + done) / PAGE_BYTES));
      if (page) page.copy(into, done, offset, offset + length);
      else into.fill(0, done, done + length);
      done += length;
    }
    return count;
  }

  /** As on a real disk, a write that runs out of room leaves its first part behind. */
  write(data: Buffer, position: number): void {
    // Whole pages are views of one copy, since memory of their own would cost more than all the rest.
    let copy: Buffer | undefined;
    for (let done = 0; done < data.length; ) {
      const [index, offset] = [Math.floor((position + done) / PAGE_BYTES), (position + done) % PAGE_BYTES];
      if (offset > 0 || data.length - done < PAGE_BYTES) done += data.copy(this.writablePage(index), offset, done);
      else {
        const isZeros = data[done] === 0 && ZEROS.compare(data, done, done + PAGE_BYTES) === 0;
        if (!isZeros) copy ??= Buffer.from(data);
        this.replacePage(index, copy && !isZeros ? copy.subarray(done, done + PAGE_BYTES) : ZEROS);
        done += PAGE_BYTES;
      }
      this.size = Math.max(this.size, position + done);
    }
  }

  truncate(size: number): void {
    const undo = this.currentUndo();
    if (size < this.size) {
      for (const [index, page] of this.pages) {
        if (index * PAGE_BYTES < size) continue;
        if (!undo.pages.has(index)) undo.pages.set(index, page);
        this.pages.delete(index);
        this.space.take(-PAGE_BYTES);
      }
      const last = Math.floor(size / PAGE_BYTES);
      if (this.pages.has(last)) this.writablePage(last).fill(0, size % PAGE_BYTES);
    }
    this.size = size;
  }

  /** Returns the function that completes the sync. Changes made in between are not covered by it. */
  beginSync(): () => void {
    const covered = this.epoch++;
    return () => {
      this.undos = this.undos.filter((undo) => undo.epoch > covered);
    };
  }

  /** Damages the medium: no power loss undoes it. */
  flipByte(position: number): void {
    if (position >= this.size) throw new RangeError(`byte ${position} is past the end of the file`);
    const index = Math.floor(position / PAGE_BYTES);
    if (this.pages.get(index) === ZEROS) this.pages.set(index, Buffer.alloc(PAGE_BYTES));
    const page = this.pages.get(index) ?? this.writablePage(index);
    page.writeUInt8(page.readUInt8(position % PAGE_BYTES) ^ 0xff, position % PAGE_BYTES);
  }

  /** Loses all, some or none of the unsynced pages. The caller counts the disk's space afresh. */
  losePower(random: Random): void {
    if (this.undos.length === 0) return;
    const lossRate = Math.floor(random.fraction() * 3) / 2;
    for (const undo of this.undos.reverse()) {
      if (random.fraction() < lossRate) this.size = undo.size;
      for (const [index, page] of undo.pages) {
        if (random.fraction() >= lossRate) continue;
        if (page) this.pages.set(index, page);
        else this.pages.delete(index);
      }
    }
    this.undos = [];
    for (const index of this.pages.keys()) if (index * PAGE_BYTES >= this.size) this.pages.delete(index);
    this.pages.get(Math.floor(this.size / PAGE_BYTES))?.fill(0, this.size % PAGE_BYTES);
  }

  private currentUndo(): Undo {
    const last = this.undos.at(-1);
    if (last?.epoch === this.epoch) return last;
    const undo: Undo = { epoch: this.epoch, size: this.size, pages: new Map() };
    this.undos.push(undo);
    return undo;
  }

  private writablePage(index: number): Buffer {
    const old = this.pages.get(index);
    if (old && old !== ZEROS && this.currentUndo().pages.has(index)) return old;
    const page = Buffer.from(old ?? ZEROS);
    this.replacePage(index, page);
    return page;
  }

  private replacePage(index: number, page: Buffer): void {
    const undo = this.currentUndo();
    const old = this.pages.get(index);
    if (!old) this.space.take(PAGE_BYTES);
    if (!undo.pages.has(index)) undo.pages.set(index, old);
    this.pages.set(index, page);
  }
}
