import type { Call } from "../../atp/index.js";
import type { Id } from "../../protocol/ids.js";
import type { Traffic } from "../../protocol/priorities.js";
import { type Entry, valueBytesOf, victimOf } from "../log/entry.js";
import { cannotDoWithout } from "../log/order.js";
import type { Link } from "../session/link.js";
import type { Upload } from "./upload.js";

const MAX_UPDATES = 500;
/** Roughly what an update costs on the wire, without contents. */
const UPDATE_BYTES = 64;
/** Well within the largest message, since colleagues may have added to the nodes. */
const MAX_REPLY_BYTES = 2 * 1024 * 1024;

export type Lane = "names" | "pulled" | "urgent" | "ordered";

/** Shared contents that nobody waits for yet are one series of messages, with which what is pulled takes turns. */
export const SHARED_SERIES = 0;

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
  #replyBytes = 0;
  readonly #premises = new Map<Entry, Set<Id>>();

  constructor(
    readonly lane: Lane,
    public traffic: Traffic,
    private readonly limitBytes: number,
  ) {}

  get isFull(): boolean {
    return this.entries.length >= MAX_UPDATES || this.bytes >= this.limitBytes || this.#replyBytes >= MAX_REPLY_BYTES;
  }

  /** Each update, with each earlier one without which it must not take effect. */
  get needs(): [Id, Id][] {
    return [...this.#premises].flatMap(([{ id }, premises]) => [...premises].map((premise): [Id, Id] => [id, premise]));
  }

  /** An entry depends on one that is in `earlier`, which may be this batch. */
  follow(entry: Entry, dependency: Entry, earlier: Batch): void {
    if (earlier !== this) this.after.add(earlier);
    // The commonest case costs nothing. Where the server has refused a create of its own accord, it refuses what is put in that node.
    const isCreate = dependency.record.update.kind === "create" && !earlier.#premises.has(dependency);
    if ((isCreate && victimOf(entry.record.update) === undefined) || !cannotDoWithout(entry, dependency)) return;
    this.#premises.set(entry, (this.#premises.get(entry) ?? new Set<Id>()).add(dependency.id));
  }

  /** The reply shows each node that the entry touches, and `nodeBytes` is what their larger attributes add to it. */
  add(entry: Entry, contentBytes: number, nodeBytes: number): void {
    this.entries.push(entry);
    this.bytes += UPDATE_BYTES + contentBytes + valueBytesOf(entry.record.update);
    this.#replyBytes += nodeBytes;
  }

  /** Once its reply has been applied. Batches that follow it may wait for long, and must not keep its updates and reply alive. */
  release(): void {
    this.entries.length = 0;
    this.#premises.clear();
    this.call = undefined;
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
