/**
 * Decides, for one session, what leaves the log when.
 *
 * The ordered lane sends the whole log in order, at the priority of unshared data: if nothing else ran, the server would
 * only ever hold a prefix of the client's history. Three lanes take updates out of it early. The names lane takes name and
 * attribute changes, unless they would destroy committed data that earlier writes may be there to replace. The urgent lane
 * takes the contents of shared files, and the pulled lane those that a colleague waits for. A batch names the batches that it depends on and
 * the server keeps that order, so no lane waits a round trip for another. Nor does the ordered lane wait for the answers to a
 * large store's last parts: the store takes its place in the order, and is sent when they have come.
 */

import { extraBytes } from "../../protocol/attributes.js";
import { codeOf, messageOf } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import { UPDATE_BYTES } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Update } from "../../protocol/updates.js";
import { DamagedBlobError } from "../contents/blob-files.js";
import { type Entry, isStore, touchedBy, victimOf } from "../log/entry.js";
import type { View } from "../names/view.js";
import { type Accept, isSessionEnd, type Link, type Reply } from "../session/link.js";
import { Batch, type Lane, SHARED_SERIES } from "./batch.js";
import type { UploadParts } from "./chunking.js";
import type { Upload } from "./upload.js";
import { Uploads, type UploadsParts } from "./uploads.js";

/** A lane with this many batches on their way sends only full ones, so that a busy client batches by itself. */
const EAGER_BATCHES = 2;
const MAX_BATCHES = 64;
/** The server holds a lane's updates in memory until their turn. */
const MAX_UPDATES_IN_FLIGHT = 8000;
const DAMAGED = 'its only copy, in the cache, is damaged: save it again, delete it, or try "mfs rescue"';
/** With this many name changes unsent, and a whole log that the link carries in this time, all goes in order. */
const STREAM_NAMES = 8;
const LIGHT_MS = 20;

export interface SchedulerParts extends UploadsParts {
  readonly view: View;
  /** The update as it goes on the wire. */
  encode(entry: Entry, upload: Upload | undefined): Update;
  /** Applies a reply, and takes the committed entries out of the log. */
  committed(entries: readonly Entry[], firstSent: ReadonlySet<Entry>, reply: Reply<"commit">, accept: Accept): void;
  refuse(entry: Entry, code: string, message: string): void;
  wake(canWait: boolean): void;
}

type Readiness = "ready" | "waits" | "refused";

export class Scheduler {
  /** In the order of the log, and without the urgent stores, of which there may be a long backlog too. */
  readonly #unsent = new Set<Entry>();
  /** Name changes that the names lane has not judged yet. */
  readonly #names = new Set<Entry>();
  /** Those of them that are urgent. */
  readonly #urgentNames = new Set<Entry>();
  readonly #urgent = new Set<Entry>();
  /** Those of the urgent stores that a colleague waits for. */
  readonly #pulled = new Set<Entry>();
  /** The stores among the unsent, so that looking ahead for them does not pass over a long backlog of name changes. */
  readonly #stores = new Set<Entry>();
  readonly #queues = [this.#unsent, this.#names, this.#urgentNames, this.#urgent, this.#pulled, this.#stores];
  readonly #uploads: Uploads;
  readonly #batchOf = new Map<Entry, Batch>();
  readonly #inFlight = new Set<Batch>();

  constructor(
    private readonly link: Link,
    private readonly parts: SchedulerParts,
  ) {
    this.#uploads = new Uploads(link, parts, () => this.#wake());
    this.requeue();
  }

  get uploadParts(): UploadParts {
    return this.#uploads.uploadParts;
  }

  get hasStores(): boolean {
    if (this.#stores.size > 0 || this.#urgent.size > 0) return true;
    for (const { lane, entries } of this.#inFlight) if (lane !== "names" && entries.some(isStore)) return true;
    return false;
  }

  /** Takes up every entry that is neither refused nor on its way. */
  requeue(): void {
    for (const queue of this.#queues) queue.clear();
    for (const entry of this.parts.log.ofVolume(this.link.volume))
      if (!entry.refusal && !this.#batchOf.has(entry)) this.add(entry);
  }

  add(entry: Entry): void {
    if (isStore(entry) && entry.urgent) this.#urgent.add(entry);
    else for (const queue of [this.#unsent, isStore(entry) ? this.#stores : this.#names]) queue.add(entry);
    if (entry.urgent && !isStore(entry)) this.#urgentNames.add(entry);
    if (entry.pulled) this.pull(entry);
  }

  remove(entry: Entry): void {
    this.#dequeue(entry);
    this.#uploads.drop(entry);
    entry.started = entry.inDoubt = false;
  }

  /** Moves an entry, whose dependencies have been moved already, ahead of the backlog. */
  hurry(entry: Entry): void {
    this.#uploads.of(entry)?.raise("store-shared");
    this.#batchOf.get(entry)?.raise(this.link, isStore(entry) ? "store-shared" : "store-names");
    if (!this.#unsent.has(entry)) return;
    if (isStore(entry)) this.#dequeue(entry);
    for (const queue of isStore(entry) ? [this.#urgent] : [this.#names, this.#urgentNames]) queue.add(entry);
  }

  /** Moves an urgent store, likewise, ahead of the others. */
  pull(entry: Entry): void {
    this.#uploads.of(entry)?.pull();
    if (this.#urgent.has(entry)) this.#pulled.add(entry);
  }

  /** Raises the batch that an entry is in, and resolves when its reply has been applied. */
  reply(entry: Entry): Promise<void> | undefined {
    const batch = this.#batchOf.get(entry);
    batch?.raise(this.link, "fetch-directory");
    return batch?.settled;
  }

  progress(): Map<Entry, number> {
    return this.#uploads.progress();
  }

  sentBytesOf(store: Entry): number {
    return this.#uploads.of(store)?.sentBytes ?? 0;
  }

  /** Sends all that can be sent now. */
  pump(): void {
    if (this.#isLightStream()) {
      this.#uploads.prepare(this.#stores, "store-unshared");
      while (this.link.isOpen && this.#runLane("ordered", "store-unshared", this.#unsent));
    }
    for (let sent = true; sent && this.link.isOpen; ) {
      sent = this.#runLane("names", "store-names", this.#names);
      if (this.#runLane("pulled", "store-shared", this.#pulled)) sent = true;
      if (this.#runLane("urgent", "store-shared", this.#urgent)) sent = true;
      if (this.#runLane("ordered", "store-unshared", this.#unsent)) sent = true;
    }
    this.#uploads.prepare(this.#pulled, "store-shared");
    this.#uploads.prepare(this.#urgent, "store-shared");
    this.#uploads.prepare(this.#stores, "store-unshared");
  }

  end(): void {
    this.#uploads.end();
    for (const entry of this.parts.log.ofVolume(this.link.volume)) entry.started = entry.inDoubt = false;
  }

  /** Whether many names would gain next to nothing by going ahead. A new file costs far less if it commits in one batch. */
  #isLightStream(): boolean {
    if (this.#names.size < STREAM_NAMES || this.#stores.size === 0 || this.#urgent.size > 0) return false;
    const { log } = this.parts;
    const lightBytes = (this.link.connection.stats().bandwidthBytesPerSecond * LIGHT_MS) / 1000;
    return log.bytes + log.size * UPDATE_BYTES <= lightBytes && this.#urgentNames.size === 0;
  }

  /** Otherwise other volumes fill the link, and what waited on the server for all of them could use up its room for calls. */
  get #hasLinkToItself(): boolean {
    return this.parts.log.volumes().length === 1;
  }

  #dequeue(entry: Entry): void {
    for (const queue of this.#queues) queue.delete(entry);
  }

  /** Sends at most one batch. */
  #runLane(lane: Lane, traffic: Traffic, queue: Set<Entry>): boolean {
    if (queue.size === 0) return false;
    const flying = [...this.#inFlight].filter((batch) => batch.lane === lane);
    const { partBytes, windowBytes } = this.link.pace("up");
    const bytes = flying.reduce((sum, batch) => sum + batch.bytes, 0);
    const updates = flying.reduce((sum, batch) => sum + batch.entries.length, 0);
    if (flying.length >= MAX_BATCHES || bytes >= windowBytes || updates >= MAX_UPDATES_IN_FLIGHT) return false;
    const batch = new Batch(lane, traffic, partBytes);
    let isCutShort = false;
    for (const entry of this.#due(queue)) {
      if (batch.isFull || batch.awaited) break;
      isCutShort = lane === "ordered" && this.#uploads.isInTheWay(entry) && this.#hasLinkToItself;
      if (isCutShort && batch.entries.length > 0) break;
      const held = this.#isBarrier(entry) && (lane === "names" || this.#followsUrgent(entry));
      const readiness = held ? "waits" : this.#join(batch, entry, isCutShort);
      if (readiness !== "waits") continue;
      if (lane === "ordered") break;
      // What the names lane cannot take at once is left to the ordered lane.
      if (lane === "names" && !entry.urgent && !this.#awaitsVerdict(entry)) queue.delete(entry);
    }
    const isWhole = batch.isFull || isCutShort;
    if (
      batch.entries.length > 0 &&
      (isWhole || flying.length < EAGER_BATCHES || batch.entries.some((entry) => entry.exclusive))
    ) {
      this.#send(batch);
      return true;
    }
    for (const entry of batch.entries) this.#batchOf.delete(entry);
    return false;
  }

  /** Up to the first that is held back. Urgent name changes pass that one. */
  *#due(queue: Set<Entry>): Generator<Entry> {
    for (const entry of queue) {
      if (entry.urgent || this.parts.isDue(entry)) yield entry;
      else {
        if (queue === this.#names) for (const urgent of this.#urgentNames) if (!this.#batchOf.has(urgent)) yield urgent;
        return;
      }
    }
  }

  #followsUrgent({ id }: Entry): boolean {
    for (const store of this.#urgent) if (store.id < id) return true;
    return false;
  }

  #isBarrier({ record, urgent, offline }: Entry): boolean {
    if (!record.destroys || urgent) return false;
    return offline || !this.link.promises.isShared(victimOf(record.update) as Id);
  }

  /** Whether it depends on a create whose program has not yet heard if the name was free. */
  #awaitsVerdict(entry: Entry): boolean {
    return this.parts.log.order.dependencies(entry).some((other) => other.exclusive || other.inDoubt);
  }

  /** With `isEarly`, a store joins before its contents have all been answered. */
  #join(batch: Batch, entry: Entry, isEarly: boolean): Readiness {
    const upload = this.#uploads.of(entry);
    const needed = this.parts.log.order.dependencies(entry);
    const refusal = needed.find((other) => other.refusal)?.refusal;
    if (refusal) return this.#refuse(entry, refusal.code, refusal.message);
    if (upload?.error && !isSessionEnd(upload.error)) return this.#refuseUpload(entry, upload.error);
    if (isStore(entry) && !upload?.prepared && !isEarly) return "waits";
    if (!needed.every((other) => this.#canFollow(other))) return "waits";
    if (isEarly) batch.awaited = upload;
    for (const other of needed) batch.follow(entry, other, this.#batchOf.get(other) as Batch);
    batch.add(entry, upload?.prepared?.bytes ?? 0, this.#nodeBytes(entry));
    this.#batchOf.set(entry, batch);
    return "ready";
  }

  /** The server has a node as it was committed, or with some of the log's updates to it. */
  #nodeBytes({ record }: Entry): number {
    const { metadata, view, log } = this.parts;
    let bytes = 0;
    for (const id of touchedBy(record.update))
      for (const node of [metadata.get(id)?.node, log.valueBytes > 0 ? view.node(id) : undefined])
        if (node) bytes += extraBytes(node);
    return bytes;
  }

  #canFollow(entry: Entry): boolean {
    const batch = this.#batchOf.get(entry);
    return batch !== undefined && !batch.awaited && !entry.exclusive && !entry.inDoubt;
  }

  #refuseUpload(entry: Entry, error: unknown): Readiness {
    if (error instanceof DamagedBlobError) return this.#refuse(entry, "EIO", DAMAGED);
    return this.#refuse(entry, codeOf(error) ?? "EIO", messageOf(error));
  }

  #refuse(entry: Entry, code: string, message: string): Readiness {
    this.remove(entry);
    this.parts.refuse(entry, code, message);
    return "refused";
  }

  #send(batch: Batch): void {
    const { link } = this;
    if (batch.lane === "ordered") for (const earlier of this.#inFlight) batch.after.add(earlier);
    if (batch.lane === "names")
      for (const earlier of this.#inFlight) if (earlier.lane === "names") batch.after.add(earlier);
    for (const earlier of batch.after) earlier.raise(link, batch.traffic);
    const firstSent = new Set(batch.entries.filter((entry) => !entry.maybeSent));
    for (const entry of batch.entries) {
      this.#dequeue(entry);
      entry.started = entry.maybeSent = true;
      entry.inDoubt = entry.exclusive;
    }
    batch.number = ++link.batches;
    const { awaited } = batch;
    const sent = awaited ? this.#commitAfter(awaited, batch, firstSent) : this.#commit(batch, firstSent);
    batch.settled = link.vital(sent.catch((error: unknown) => this.#failed(batch, error)));
    this.#inFlight.add(batch);
  }

  /** Later batches wait on the server for this one, so it is sent even if its store has failed. */
  async #commitAfter(upload: Upload, batch: Batch, firstSent: ReadonlySet<Entry>): Promise<void> {
    await upload.ended;
    if (!this.link.isOpen) return;
    batch.awaited = undefined;
    for (const entry of upload.prepared ? [] : batch.entries.splice(0)) {
      this.#batchOf.delete(entry);
      this.#refuseUpload(entry, upload.error);
    }
    return this.#commit(batch, firstSent);
  }

  #commit(batch: Batch, firstSent: ReadonlySet<Entry>): Promise<void> {
    const { link, parts } = this;
    const { writeback, invalidation } = parts.settings();
    const { needs } = batch;
    const request = {
      batch: batch.number,
      after: [...batch.after].map((earlier) => earlier.number),
      invalidations: link.invalidator.flush(),
      updates: batch.entries.map((entry) => parts.encode(entry, this.#uploads.of(entry))),
      ...(needs.length > 0 && { needs }),
      strict:
        writeback === "synchronous" || (invalidation === "strict" && batch.entries.some((entry) => entry.exclusive)),
    };
    const apply = (reply: Reply<"commit">, accept: Accept): void => this.#answered(batch, firstSent, reply, accept);
    const earlierSettled = Promise.all([...batch.after].map((earlier) => earlier.settled));
    const series = batch.lane === "urgent" && batch.isFull ? SHARED_SERIES : undefined;
    batch.call = link.ask("commit", request, batch.traffic, apply, { ready: () => earlierSettled, series });
    return batch.call.reply;
  }

  #answered(batch: Batch, firstSent: ReadonlySet<Entry>, reply: Reply<"commit">, accept: Accept): void {
    if (reply.outcomes.length !== batch.entries.length) throw new Error("the server's reply does not match the batch");
    this.#inFlight.delete(batch);
    batch.after.clear();
    let again = false;
    for (const [index, entry] of batch.entries.entries()) {
      const outcome = reply.outcomes[index];
      this.#batchOf.delete(entry);
      if (outcome?.kind !== "refused") this.#uploads.of(entry)?.committed();
      else if (this.#goesAgain(entry, outcome.code)) {
        this.remove(entry);
        again = true;
      } else this.#refuse(entry, outcome.code, outcome.message);
    }
    this.parts.committed(batch.entries, firstSent, reply, accept);
    batch.release();
    if (again) this.requeue();
    this.#wake();
  }

  /**
   * A store goes again with all its data. What needed a refused update shares that one's fate. A create whose program has stopped
   * waiting goes again to keep both sides.
   */
  #goesAgain(entry: Entry, code: string): boolean {
    if (code === "ENODATA") return this.#uploads.retryPlain(entry);
    return code === "EAGAIN" || (entry.inDoubt && !entry.exclusive);
  }

  #wake(): void {
    this.parts.wake(this.#urgent.size === 0);
  }

  /** The server could not take the batch at all. Its updates wait to be tried again, so that the others can go on. */
  #failed(batch: Batch, error: unknown): never {
    if (!isSessionEnd(error))
      for (const entry of batch.entries)
        if (this.parts.log.get(entry.id)) this.#refuse(entry, codeOf(error) ?? "EIO", messageOf(error));
    throw error;
  }
}
