import type { Id } from "../../protocol/ids.js";
import { Extents } from "./extents.js";

/** Where overwritten bytes are said to lie. No version has them there, and unlike a gap it is not the same as a hole. */
const NOWHERE = 2 ** 52;

/** The start of a blob as it was read for a head start. The chunk index tells how much of that has arrived. */
export class SentPrefix {
  /** What the blob still holds of it is mapped to its own offset. */
  readonly extents = new Extents();
  size = 0;
  /** A store has taken what it could use, or has been refused. */
  isSpent = false;

  constructor(
    readonly node: Id,
    readonly version: Id,
    /** Cancels the parts that are on their way, and sends no more. */
    readonly stop: () => void,
  ) {}

  /** This range of the blob is being read for it. */
  extend(start: number, end: number): void {
    this.extents.map(start, end, start);
    this.size = Math.max(this.size, end);
  }

  /** These bytes of the blob are being written. */
  spoil(start: number, end: number): void {
    if (start < this.size) this.extents.map(start, Math.min(end, this.size), NOWHERE + start);
  }
}
