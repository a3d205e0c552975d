import type { Call } from "../../atp/index.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Entry } from "../log/entry.js";
import type { Link } from "../session/link.js";
import type { Upload } from "./upload.js";

const MAX_UPDATES = 500;
/** Roughly what an update costs on the wire, without contents. */
const UPDATE_BYTES = 64;

export type Lane = "names" | "urgent" | "ordered";

/** Updates that travel, and commit, together. */
export class Batch {
  readonly entries: Entry[] = [];
  /** Those that must commit first. */
  readonly after = new Set<Batch>();
  bytes = 0;
  number = 0;
  /** While this is set, the batch has its place in the order and one store, but has not been sent. */
  awaited: Upload | undefined;
  call: Call<void> | undefined;
  /** Resolves when its reply has been applied, or never will be. */
  settled: Promise<void> = Promise.resolve();

  constructor(
    readonly lane: Lane,
    public traffic: Traffic,
    private readonly limitBytes: number,
  ) {}

  get isFull(): boolean {
    return this.entries.length >= MAX_UPDATES || this.bytes >= this.limitBytes;
  }

  add(entry: Entry, contentBytes: number): void {
    this.entries.push(entry);
    this.bytes += UPDATE_BYTES + contentBytes;
  }

  /** Raises it, and all that it waits for. */
  raise(link: Link, traffic: Traffic): void {
    if (link.priorityOf(traffic) >= link.priorityOf(this.traffic)) return;
    this.traffic = traffic;
    this.awaited?.raise(traffic);
    this.call?.raise(link.priorityOf(traffic));
    for (const earlier of this.after) earlier.raise(link, traffic);
  }
}
