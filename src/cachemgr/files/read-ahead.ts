import type { Download } from "../contents/download.js";
import { ignore } from "../waiting.js";

/** A reader is taken to be sequential once it has read this much in a row. */
const RUN_BYTES = 256 * 1024;
/** The kernel's own read-ahead arrives a little out of order. */
const SLIP_BYTES = 1024 * 1024;

/** Runs ahead of a sequential reader: never by more than it has read, so that a peek costs nothing. */
export class ReadAhead {
  #runStart = 0;
  #runEnd = 0;
  #askedUpTo = 0;

  note(download: Download, start: number, end: number, windowBytes: number): void {
    if (Math.abs(start - this.#runEnd) > SLIP_BYTES) {
      this.#runStart = start;
      this.#runEnd = this.#askedUpTo = end;
    }
    this.#runEnd = Math.max(this.#runEnd, end);
    const run = this.#runEnd - this.#runStart;
    if (run < RUN_BYTES) return;
    const ahead = Math.min(2 * run, windowBytes);
    const from = Math.max(this.#askedUpTo, this.#runEnd);
    const to = Math.min(this.#runEnd + ahead, download.target.size);
    if (to - from < ahead / 8 && to < download.target.size) return;
    this.#askedUpTo = to;
    download.fetch(from, to, "fetch-data").catch(ignore);
  }
}
