import type { Id } from "../../protocol/ids.js";
import { Extents } from "./extents.js";

/** Where overwritten bytes are said to lie. No version has them there, and unlike a gap it is not the same as a hole. */
const NOWHERE = 2 ** 52;

/** The start of a blob as it was sent while its file was still being written: an upload that is never committed. */
export class SentPrefix {
  /** What the blob still holds of it is mapped to its own offset. */
  readonly extents = new Extents();
  /** How much has left. It is set by `finish`. */
  size = 0;
  #readBytes = 0;

  constructor(
    readonly node: Id,
    readonly version: Id,
    private readonly stop: () => Promise<number>,
  ) {}

  /** Sends no more, and resolves when what is on its way has been answered. */
  async finish(): Promise<void> {
    this.size = await this.stop();
  }

  /** This range of the blob is being read for it. */
  extend(start: number, end: number): void {
    this.extents.map(start, end, start);
    this.#readBytes = Math.max(this.#readBytes, end);
  }

  /** These bytes of the blob are being written. */
  spoil(start: number, end: number): void {
    if (start < this.#readBytes) this.extents.map(start, Math.min(end, this.#readBytes), NOWHERE + start);
  }
}
