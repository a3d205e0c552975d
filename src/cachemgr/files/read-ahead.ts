import { SequentialRun } from "../../platform/sequential-run.js";
import { Lead } from "../../prefetch/lead.js";
import { LIST_BYTES, spanOf } from "../contents/chunk-lists.js";
import type { Download } from "../contents/download.js";
import { ignore } from "../waiting.js";
import { type JumpParts, Jumps } from "./jumps.js";

/** A reader is taken to be sequential once it has read this much in a row. */
const RUN_BYTES = 256 * 1024;
/** Or this much, if it has just jumped away from such a run, as a player does. */
const SEEK_RUN_BYTES = 48 * 1024;
/** A program that starts with a read of this size, as `cp` does, is likely to go on. */
const BULK_READ_BYTES = 128 * 1024;
/** A reader can fall this far behind the link, while what was lost is sent again. */
const LAG_ROUND_TRIPS = 6;
/** A file may be read in several places at once: by threads, or for sound and picture. */
const MAX_RUNS = 8;
const SCOUT_BYTES = 64 * 1024 * 1024;

class Run extends SequentialRun {
  scoutedUpTo = 0;
  /** The reader jumped away, and what was on its way for it was dropped. */
  wasLeft = false;

  constructor(readonly lead: Lead) {
    super();
  }
}

/** Over all files: a program that starts with a large read is expected to do as the last such one did. */
export class BulkReaders {
  #hasGoneOn = true;

  /** Returns whether it is likely to go on. */
  started(): boolean {
    const isLikely = this.#hasGoneOn;
    this.#hasGoneOn = false;
    return isLikely;
  }

  wentOn(): void {
    this.#hasGoneOn = true;
  }
}

export interface ReadAheadParts extends JumpParts {
  readonly bulkReaders: BulkReaders;
}

/** Runs ahead of each sequential reader: by twice what it has read or a few round trips of the link, so a peek costs little. */
export class ReadAhead {
  /** The one that was read last comes first. */
  #runs: Run[] = [];
  #jumps: Jumps | undefined;
  /** The reader has come back to a run that it had left, so it reads in several places at once. */
  #returns = false;
  /** The end of its first read, if that was large. */
  #bulkEnd = Number.POSITIVE_INFINITY;

  constructor(private readonly parts: ReadAheadParts) {}

  /** The most that is worth having on its way. */
  windowBytes({ pace }: Download): number {
    return Math.min(pace?.windowBytes ?? 0, this.parts.space.leadBytes);
  }

  note(download: Download, start: number, end: number): void {
    const [last] = this.#runs;
    const continued = this.#runs.find((run) => run.isContinuedBy(start, end));
    const run = continued ?? new Run(new Lead(download.target.size));
    this.#returns ||= run.wasLeft;
    if (!continued && !download.has(start, end)) this.#leave(download, start);
    run.add(start, end);
    if (run !== last) this.#runs = [run, ...this.#runs.filter((other) => other !== run)].slice(0, MAX_RUNS);
    if (last && !continued) {
      this.#jumps ??= new Jumps(this.parts, download, last.start);
      this.#jumps.note(start, end, last.end - last.start, this.windowBytes(download));
    }
    // The link's rate is learned from what arrives, which may be long before the next read.
    download.onPart = () => this.#advance(download, run);
    this.#advance(download, run);
    if (!last && start === 0 && end >= BULK_READ_BYTES && !download.has(start, end)) this.#setOut(download, run);
    else if (start === this.#bulkEnd) this.parts.bulkReaders.wentOn();
  }

  /** The reader has done with the download. */
  stop(): void {
    this.#jumps?.stop();
  }

  /** After a seek, the reader would wait behind all that was asked for ahead of its old place. */
  #leave(download: Download, offset: number): void {
    const isNear = this.#runs.some(({ end, lead }) => offset >= end && offset < lead.end);
    if (this.#returns || isNear || !download.dropLeads()) return;
    for (const run of this.#runs) [run.wasLeft, run.lead.end] = [true, 0];
  }

  /** The link would stand idle from the end of the first read until the second is asked for. */
  #setOut(download: Download, run: Run): void {
    const { link, isSilent } = download.session;
    if (!link || isSilent || run.end >= download.target.size) return;
    this.#bulkEnd = run.end;
    if (!this.parts.bulkReaders.started()) return;
    // Zero until enough has arrived to tell.
    const idleBytes = 2 * link.pace("down").roundTripBytes || RUN_BYTES;
    const range = run.lead.extend(run.end, Math.min(idleBytes, RUN_BYTES, this.windowBytes(download)));
    if (range) download.fetch(...range, "fetch-data", true).catch(ignore);
  }

  #advance(download: Download, run: Run): void {
    const { link, isSilent } = download.session;
    const runBytes = run.end - run.start;
    const [, previous] = this.#runs;
    const isSeek = previous?.wasLeft && !this.#returns && previous.end - previous.start >= RUN_BYTES;
    if (runBytes < (isSeek ? SEEK_RUN_BYTES : RUN_BYTES) || !link || isSilent) return;
    const lagBytes = LAG_ROUND_TRIPS * (download.pace?.roundTripBytes ?? 0);
    const ahead = Math.min(Math.max(2 * runBytes, lagBytes), this.windowBytes(download));
    const range = run.lead.extend(run.end, ahead);
    if (!range) return;
    download.fetch(...range, "fetch-data", true).catch(ignore);
    download.expect(run.lead.end + ahead, "fetch-data");
    if (download.hasFoundLocally) this.#scout(download, run);
  }

  /** A reader of what is mostly in the cache goes faster than the link, so what it lacks must be asked for much earlier. */
  #scout(download: Download, run: Run): void {
    const aheadBytes = Math.min(4 * (run.end - run.start), SCOUT_BYTES, this.parts.space.leadBytes);
    const end = Math.min(run.lead.end + aheadBytes, download.target.size);
    run.scoutedUpTo = Math.max(run.scoutedUpTo, spanOf(run.lead.end));
    for (; run.scoutedUpTo < end; run.scoutedUpTo += LIST_BYTES) download.scout(run.scoutedUpTo).catch(ignore);
  }
}
