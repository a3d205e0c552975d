import type { Timer } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { narrowed } from "../../protocol/attributes.js";
import type { Id } from "../../protocol/ids.js";
import { PATIENCE_MS } from "../../protocol/limits.js";
import type { Usage } from "../../protocol/services.js";
import type { Update } from "../../protocol/updates.js";
import type { ChunkIndex } from "../contents/chunk-index.js";
import type { ContentCache } from "../contents/content-cache.js";
import type { Invalidation } from "../file-system.js";
import {
  type Entry,
  isStore,
  type LoggedStore,
  nodeOf,
  originOf,
  successorOf,
  touchedBy,
  victimOf,
  volumeOf,
} from "../log/entry.js";
import type { Log, LogListener } from "../log/log.js";
import type { Starvation } from "../log/starvation.js";
import type { Metadata } from "../names/metadata.js";
import type { View } from "../names/view.js";
import type { Link } from "../session/link.js";
import type { Sessions } from "../session/sessions.js";
import type { Settings } from "../settings.js";
import type { IdSource } from "../store/id-source.js";
import type { Store } from "../store/store.js";
import type { UploadParts } from "./chunking.js";
import { Churn } from "./churn.js";
import { DeletedUploads } from "./deleted-uploads.js";
import { EarlyDeletes } from "./early-deletes.js";
import { HeadStarts } from "./head-starts.js";
import type { Outcomes } from "./outcomes.js";
import type { Replacements } from "./replacements.js";
import { Scheduler } from "./scheduler.js";
import type { Upload } from "./upload.js";

const RETRY_REFUSED_MS = 30_000;
/** A retry goes through the log and may send all of it, so the pause before the next that nobody has asked for grows with it. */
const RETRY_PAUSE_MS_PER_ENTRY = 10;
const VOLUME_REMOVED = { code: "ESTALE", message: "its volume has been removed" };
const RECHECK_MS = 20;
/** A batch costs both sides as much as many updates do, so the longer a stream of them has lasted, the longer they gather. */
const MIN_GATHER_MS = 8;
const MAX_GATHER_MS = 100;
const GATHER_PART_OF_STREAM = 1 / 4;
/** After this long with no update, what has gathered goes. */
const LULL_MS = 20;
/** A stream outlasts a lull, which on a busy machine may be only a wait for the processor. */
const STREAM_GAP_MS = 100;

export interface WritebackParts extends Pick<UploadParts, "filled" | "originals"> {
  readonly platform: Platform;
  readonly store: Store;
  readonly log: Log;
  readonly metadata: Metadata;
  readonly view: View;
  readonly cache: ContentCache;
  readonly index: ChunkIndex;
  readonly ids: IdSource;
  readonly sessions: Sessions;
  readonly outcomes: Outcomes;
  readonly replacements: Replacements;
  readonly starvation: Starvation;
  settings(): Settings;
  freeBytesIn(volume: number): number;
  /** A volume that has no session has been given an update. */
  needed(volume: number): void;
  /** Updates have left the log, so their contents can be evicted. */
  retired(volume: number, usage: Usage): void;
  /** A commit has changed what programs see. */
  surprised(what: Invalidation): void;
}

/** Drains the log, through whatever sessions there are. */
export class Writeback implements LogListener {
  readonly headStarts: HeadStarts;
  readonly earlyDeletes: EarlyDeletes;
  readonly #deletedUploads: DeletedUploads;
  readonly #churn = new Churn();
  /** By volume, for those that have a session. */
  readonly #outlets = new Map<number, { readonly link: Link; readonly scheduler: Scheduler }>();
  readonly #removedVolumes = new Set<number>();
  #pumpTimer: Timer | undefined;
  #isGathering = false;
  #isOverQuota = false;
  /** Since the last retry, a quota has refused something, and its volume's use has then fallen. */
  mayFitNow = false;
  #pumpedAtMs = Number.NEGATIVE_INFINITY;
  #streamBeganMs = 0;
  #addedAtMs = Number.NEGATIVE_INFINITY;
  #dueTimer: Timer | undefined;
  #retryTimer: Timer | undefined;
  #retriedAtMs = Number.NEGATIVE_INFINITY;
  /** Updates up to this one are not held back. */
  #flushedUpTo: Id = 0;
  #flushedAtMs = Number.NEGATIVE_INFINITY;

  constructor(private readonly parts: WritebackParts) {
    parts.log.listener = this;
    this.#deletedUploads = new DeletedUploads({ ...parts, clock: parts.platform.clock });
    parts.starvation.onOutlasting = (store) => this.#deletedUploads.watch(store);
    this.earlyDeletes = new EarlyDeletes({ ...parts, clock: parts.platform.clock }, () => this.#hasContentsComing());
    this.headStarts = new HeadStarts({
      ...parts,
      clock: parts.platform.clock,
      uploadPartsOf: (volume) => this.#outlets.get(volume)?.scheduler.uploadParts,
    });
  }

  begin(link: Link): void {
    const { parts } = this;
    let usedBytes = Number.POSITIVE_INFINITY;
    const scheduler = new Scheduler(link, {
      ...parts,
      isDue: (entry) => this.#isDue(entry),
      encode: (entry, upload) => this.#encode(entry, upload),
      committed: (entries, firstSent, reply, accept) => {
        const changed = parts.outcomes.apply(entries, firstSent, reply, accept);
        parts.retired(link.volume, reply.usage);
        if (reply.usage.usedBytes < usedBytes && this.#isOverQuota) {
          this.mayFitNow = true;
          this.#retrySoon();
        }
        usedBytes = reply.usage.usedBytes;
        if (changed.nodes.length + changed.directories.length > 0) parts.surprised(changed);
      },
      refuse: (entry, code, message) => this.#refuse(entry, code, message),
      wake: (canWait) => this.wake(canWait),
    });
    this.#outlets.set(link.volume, { link, scheduler });
    this.earlyDeletes.review();
    this.wake();
  }

  end({ volume }: Link): void {
    this.#outlets.get(volume)?.scheduler.end();
    this.#outlets.delete(volume);
  }

  /** The volume has been removed, so nothing can ever be sent to it. */
  abandon(volume: number): void {
    this.#removedVolumes.add(volume);
    for (const entry of this.parts.log.ofVolume(volume)) entry.refusal = VOLUME_REMOVED;
    this.parts.log.progress.notify();
  }

  /** Drops the updates that have been refused, and all that depend on them. Returns how many. */
  discardRefused(): number {
    const { log } = this.parts;
    const doomed = new Set<Entry>();
    for (const entry of log.entries())
      if (entry.refusal || (!entry.started && log.order.dependencies(entry).some((other) => doomed.has(other))))
        doomed.add(entry);
    for (const entry of [...doomed].reverse()) log.remove(entry, false);
    return doomed.size;
  }

  close(): void {
    this.headStarts.close();
    this.earlyDeletes.close();
    this.#deletedUploads.close();
    for (const timer of [this.#pumpTimer, this.#dueTimer, this.#retryTimer]) timer?.cancel();
  }

  added(entry: Entry): void {
    const { update } = entry.record;
    const { link, scheduler } = this.#outletOf(entry) ?? {};
    if (this.#removedVolumes.has(volumeOf(entry))) entry.refusal = VOLUME_REMOVED;
    if (!link) {
      this.parts.needed(volumeOf(entry));
      return;
    }
    const nowMs = this.parts.platform.clock.nowMs();
    if (nowMs - this.#addedAtMs > STREAM_GAP_MS) this.#streamBeganMs = nowMs;
    this.#addedAtMs = nowMs;
    this.#churn.added(entry, nowMs);
    entry.offline = link.connection.silentForMs() >= PATIENCE_MS;
    scheduler?.add(entry);
    // A file that replaces another takes over its sharing status.
    const successor = successorOf(update);
    if (successor !== undefined && link.promises.isShared(victimOf(update) as Id)) {
      link.promises.markShared(successor);
      this.shared([successor]);
    }
    if (update.kind === "store") this.shared([update.node]);
    for (const id of touchedBy(update)) link.invalidator.changed(id);
    this.wake(true);
  }

  removed(entry: Entry, committed: boolean): void {
    const { link, scheduler } = this.#outletOf(entry) ?? {};
    const { starvation } = this.parts;
    if (committed && isStore(entry)) starvation.arrived(entry);
    else if (entry.started && isStore(entry)) starvation.givenUp(entry, scheduler?.sentBytesOf(entry) ?? 0);
    scheduler?.remove(entry);
    this.earlyDeletes.removed(entry, committed);
    if (!committed) this.#churn.cancelled(entry, this.parts.platform.clock.nowMs());
    const { update } = entry.record;
    for (const id of touchedBy(update)) {
      if (committed) link?.invalidator.committed(id, entry.id);
      else link?.invalidator.changed(id);
    }
    if (entry.attempted && !this.parts.cache.find(entry.id)) {
      // Whatever replaces it, as in a save by rename, can refer to the parts that the server still has.
      if (committed) this.parts.index.forget(entry.id);
      else this.parts.index.forgetLater(entry.id);
    }
    // What a reader has pulled stays pulled when a newer store takes its place.
    const successor = entry.urgent && !committed ? this.parts.log.ofNode(nodeOf(update)).at(-1) : undefined;
    if (successor && successor.id > entry.id) {
      if (entry.pulled) this.pull([successor]);
      else this.hurry([successor]);
    }
    if (entry.refusal) this.#retrySoon();
    this.wake(true);
  }

  /** The contents of these nodes, if shared, go ahead of the backlog. */
  shared(ids: readonly Id[]): void {
    if (!this.parts.settings().sharedFirst) return;
    for (const id of ids)
      if (this.#outlets.get(this.parts.view.volumeOf(id))?.link.promises.isShared(id))
        this.hurry(this.parts.log.ofNode(id).filter((entry) => isStore(entry) && !entry.offline));
  }

  /** Moves entries, and what they depend on, ahead of the backlog. */
  hurry(entries: readonly Entry[]): void {
    for (const entry of this.#mark(entries, "urgent")) this.#outletOf(entry)?.scheduler.hurry(entry);
  }

  /** Likewise for what a colleague waits for, which also goes ahead of what has only been hurried. */
  pull(entries: readonly Entry[]): void {
    this.hurry(entries);
    for (const entry of this.#mark(entries, "pulled")) this.#outletOf(entry)?.scheduler.pull(entry);
  }

  /** Resolves when each of `entries()` that was made by now, or has taken over from one that was, is committed or refused. */
  async drained(entries: () => Iterable<Entry>): Promise<void> {
    const upTo = this.parts.ids.peek();
    const isWaiting = (): boolean => {
      for (const entry of entries()) if (!entry.refusal && originOf(entry) < upTo) return true;
      return false;
    };
    while (isWaiting()) await this.parts.log.progress.changed();
  }

  /** For the stores that are on their way, how much of their contents the server has. */
  progress(): ReadonlyMap<Entry, number> {
    return new Map([...this.#outlets.values()].flatMap(({ scheduler }) => [...scheduler.progress()]));
  }

  /** The replies that are awaited for those of these entries that have been overtaken. */
  lateReplies(entries: readonly Entry[]): Promise<void>[] {
    return entries.flatMap((entry) => (entry.overtaken && this.#outletOf(entry)?.scheduler.reply(entry)) || []);
  }

  /** Resolves when the server has heard of these nodes. */
  async created(ids: Iterable<Id>): Promise<void> {
    const { log } = this.parts;
    const creates = [...ids].flatMap((id) => log.get(id) ?? []);
    this.hurry(creates);
    await this.drained(() => creates.filter((entry) => log.get(entry.id)));
  }

  /** Holds nothing back that is in the log now, and tries again what was refused. */
  flush(): void {
    this.#flushedUpTo = this.parts.ids.peek();
    this.#flushedAtMs = this.parts.platform.clock.nowMs();
    this.retry();
  }

  retry(): void {
    this.#retryTimer?.cancel();
    this.#retryTimer = undefined;
    this.#retriedAtMs = this.parts.platform.clock.nowMs();
    this.#isOverQuota = this.mayFitNow = false;
    for (const entry of this.parts.log.entries())
      if (entry.refusal && entry.refusal !== VOLUME_REMOVED) this.#setRefusal(entry, undefined);
    for (const { scheduler } of this.#outlets.values()) scheduler.requeue();
    this.wake();
  }

  /** The first update after a pause goes at once. In a stream of them, those that can wait gather for a while. */
  wake(canWait = false): void {
    const { clock } = this.parts.platform;
    if (this.#pumpTimer && (canWait || !this.#isGathering)) return;
    const delayMs = canWait && this.parts.settings().writeback !== "synchronous" ? this.#gatherMs(clock.nowMs()) : 0;
    this.#pumpTimer?.cancel();
    this.#isGathering = delayMs > 0;
    this.#pumpTimer = clock.after(delayMs, () => {
      this.#pumpTimer = undefined;
      this.#pumpedAtMs = clock.nowMs();
      this.parts.store.commit();
      for (const volume of this.parts.log.volumes()) this.#outlets.get(volume)?.scheduler.pump();
    });
  }

  /** Marks entries and what they depend on. Returns those that were not marked yet, in order. */
  #mark(entries: readonly Entry[], mark: "urgent" | "pulled"): Entry[] {
    const found = new Set(entries.filter((entry) => !entry[mark]));
    for (const entry of found) {
      entry[mark] = true;
      for (const other of this.parts.log.order.dependencies(entry)) if (!other[mark]) found.add(other);
    }
    if (found.size > 0) this.wake();
    return [...found].sort((a, b) => a.id - b.id);
  }

  /** Nothing is gained by gathering if nothing more is coming. */
  #gatherMs(nowMs: number): number {
    const streamMs = this.#addedAtMs - this.#streamBeganMs;
    const periodMs = Math.min(MAX_GATHER_MS, Math.max(MIN_GATHER_MS, GATHER_PART_OF_STREAM * streamMs));
    if (nowMs - this.#addedAtMs > LULL_MS || this.#addedAtMs <= this.#flushedAtMs) return 0;
    return Math.max(0, this.#pumpedAtMs + periodMs - nowMs);
  }

  /** Whether any volume has a store that is neither committed nor refused. */
  #hasContentsComing(): boolean {
    const { log } = this.parts;
    const isComing = (volume: number): boolean =>
      this.#outlets.get(volume)?.scheduler.hasStores ?? !this.#removedVolumes.has(volume);
    return log.bytes > 0 && log.volumes().some(isComing);
  }

  #outletOf(entry: Entry): { readonly link: Link; readonly scheduler: Scheduler } | undefined {
    return this.#outlets.get(volumeOf(entry));
  }

  #isDue(entry: Entry): boolean {
    const { platform, ids, settings } = this.parts;
    const { writeback, logDelayMs, ageing } = settings();
    let waitMs = ids.isDurable(entry.id) ? 0 : RECHECK_MS;
    if (writeback !== "synchronous" && entry.id >= this.#flushedUpTo) {
      const ageMs = Number(platform.clock.wallNs() - entry.record.update.timeNs) / 1e6;
      if (ageMs >= 0 && writeback === "logging") waitMs = Math.max(waitMs, logDelayMs - ageMs);
      if (ageMs >= 0 && ageing) waitMs = Math.max(waitMs, this.#churn.waitMs(ageMs, platform.clock.nowMs()));
    }
    if (waitMs <= 0) return true;
    this.#dueTimer ??= platform.clock.after(Math.ceil(waitMs), () => {
      this.#dueTimer = undefined;
      this.wake();
    });
    return false;
  }

  #encode(entry: Entry, upload: Upload | undefined): Update {
    const { update } = entry.record;
    if (update.kind === "create") return entry.exclusive ? { ...update, exclusive: true } : update;
    if (update.kind === "remove") return this.earlyDeletes.judge(entry) ? { ...update, isEarly: true } : update;
    if (update.kind !== "store") return update;
    if (!upload?.prepared) throw new Error("a store was sent before its contents were ready");
    const { digest, inline } = upload.prepared;
    const { id, node, timeNs, mtimeNs, size, seen } = update;
    return { kind: "store", id, node, timeNs, mtimeNs, home: this.#homeOf(update), size, seen, digest, inline };
  }

  /** Where a file is by now, unless the server may not have that directory yet. It then goes there by a rename that is still to come. */
  #homeOf(store: LoggedStore): LoggedStore["home"] {
    const { view, log, metadata } = this.parts;
    const node = view.node(store.node);
    if (!node) return store.home;
    const isUnsent = view.isLocal(node.parent) && (node.parent > store.id || !log.get(node.parent)?.maybeSent);
    const { parent, name } = (isUnsent && metadata.get(node.id)?.node) || node;
    return { directory: parent, name, mode: narrowed(store.home.mode, node.mode), uid: node.uid, gid: node.gid };
  }

  #refuse(entry: Entry, code: string, message: string): void {
    if (isStore(entry) && this.parts.log.foldIntoNext(entry)) return;
    // It outlived its file only by being on its way, and would now hold up the delete.
    if (isStore(entry) && this.#isDeleted(nodeOf(entry.record.update))) {
      this.parts.log.remove(entry, false);
      return;
    }
    this.#setRefusal(entry, { code, message });
    this.#isOverQuota ||= code === "EDQUOT";
    this.parts.log.progress.notify();
    // The program that waits is told that the name was taken.
    if ((code === "EEXIST" || code === "EACCES") && entry.exclusive) return;
    this.parts.platform.logger.warn({ code, kind: entry.record.update.kind }, `an update was refused: ${message}`);
    if (!this.#retryTimer) this.#retryIn(RETRY_REFUSED_MS);
  }

  /** Whether the log ends by taking the node's last link. */
  #isDeleted(id: Id): boolean {
    const last = this.parts.log.ofNode(id).at(-1)?.record;
    return last?.links === 0 && victimOf(last.update) === id;
  }

  /** Colleagues are told only of updates that are coming. */
  #setRefusal(entry: Entry, refusal: Entry["refusal"]): void {
    entry.refusal = refusal;
    this.earlyDeletes.refusalChanged(entry);
    for (const id of touchedBy(entry.record.update)) this.#outletOf(entry)?.link.invalidator.changed(id);
  }

  #retrySoon(): void {
    const { log, platform } = this.parts;
    const pauseMs = Math.min(RETRY_REFUSED_MS, log.size * RETRY_PAUSE_MS_PER_ENTRY);
    this.#retryIn(Math.max(0, this.#retriedAtMs + pauseMs - platform.clock.nowMs()));
  }

  #retryIn(delayMs: number): void {
    this.#retryTimer?.cancel();
    this.#retryTimer = this.parts.platform.clock.after(delayMs, () => this.retry());
  }
}
