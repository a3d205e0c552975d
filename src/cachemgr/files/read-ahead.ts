import { SequentialRun } from "../../platform/sequential-run.js";
import type { Download } from "../contents/download.js";
import type { Space } from "../contents/space.js";
import { ignore } from "../waiting.js";

/** A reader is taken to be sequential once it has read this much in a row. */
const RUN_BYTES = 256 * 1024;
/** A reader can fall this far behind the link, while what was lost is sent again. */
const LAG_ROUND_TRIPS = 6;

/** Runs ahead of a sequential reader: by twice what it has read or a few round trips of the link, so a peek costs little. */
export class ReadAhead {
  readonly #run = new SequentialRun();
  #askedUpTo = 0;

  constructor(private readonly space: Space) {}

  /** The most that is worth having on its way. */
  windowBytes({ session }: Download): number {
    return Math.min(session.link?.pace("down").windowBytes ?? 0, this.space.limitBytes / 8);
  }

  note(download: Download, start: number, end: number): void {
    if (this.#run.add(start, end)) this.#askedUpTo = end;
    // The link's rate is learned from what arrives, which may be long before the next read.
    download.onPart = () => this.#advance(download);
    this.#advance(download);
  }

  #advance(download: Download): void {
    const { link, isSilent } = download.session;
    const { start, end } = this.#run;
    const run = end - start;
    if (run < RUN_BYTES || !link || isSilent) return;
    const lagBytes = LAG_ROUND_TRIPS * link.pace("down").roundTripBytes;
    const ahead = Math.min(Math.max(2 * run, lagBytes), this.windowBytes(download));
    const from = Math.max(this.#askedUpTo, end);
    const to = Math.min(end + ahead, download.target.size);
    if (to <= from || (to - from < ahead / 8 && to < download.target.size)) return;
    this.#askedUpTo = to;
    download.fetch(from, to, "fetch-data").catch(ignore);
    download.expect(to + ahead, "fetch-data");
  }
}
