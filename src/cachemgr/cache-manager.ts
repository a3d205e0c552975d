import { sleep } from "../platform/clock.js";
import type { DiskLock } from "../platform/disk.js";
import type { Platform } from "../platform/platform.js";
import { codeOf, FsError, messageOf } from "../protocol/errors.js";
import type { Welcome } from "../protocol/handshake.js";
import { type Id, isReadOnly, ROOT_ID, ROOT_VOLUME } from "../protocol/ids.js";
import { MAX_IDS_PER_CALL } from "../protocol/limits.js";
import type { Attached, Standing } from "../protocol/lines.js";
import type { Administration } from "./admin/administration.js";
import { type Assembly, assemble } from "./assembly.js";
import type {
  Availability,
  Client,
  ClientOptions,
  ClientStatus,
  ConflictReport,
  Groups,
  SyncResult,
} from "./client.js";
import type { FileSystem } from "./file-system.js";
import { LocalCache } from "./local-cache.js";
import { Monitor } from "./monitor.js";
import { type Dialer, RefusedError, revoked } from "./session/dialer.js";
import { isSessionEnd, type Link } from "./session/link.js";
import { Sessions } from "./session/sessions.js";
import type { Settings } from "./settings.js";
import { KnownStanding } from "./standing.js";
import { linkStatus, MAX_REPORTED, pathText, refusedUpdates, serverUses, TrafficTotals } from "./status.js";
import type { Enrolment } from "./store/identity.js";
import { interruptible } from "./waiting.js";

const RESCUE = '"mfs rescue" copies out unsent files; then mount with a new invitation and --cache-dir';

/** A client's life: its start, its sessions and its end. The work itself is done by the parts in `assembly.ts`. */
export class CacheManager implements Client {
  readonly monitor: Monitor;
  readonly #local: LocalCache;
  readonly #sessions: Sessions;
  readonly #standing: KnownStanding;
  readonly #parts: Assembly;
  readonly #totals = new TrafficTotals();
  #settings: Settings;
  /** No update below this is in the log, even after a power loss. */
  #floor: Id = 0;
  /** The volumes that have had a session in this run, and the first identifier that no other run can have used. */
  readonly #met = new Set<number>();
  #firstOwnId: Id;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly platform: Platform,
    private readonly options: ClientOptions,
    private readonly enrolment: Enrolment,
    private readonly dialer: Dialer,
    private readonly lock: DiskLock,
  ) {
    this.#settings = options.settings;
    this.#sessions = new Sessions(platform, dialer, {
      priorities: () => this.#settings.priorities,
      volumeOf: (id) => this.#local.view.volumeOf(id),
      handlers: (link) => this.#parts.sharing.handlers(link),
      markOf: (id) => this.#parts.sharing.markOf(id),
      isPrivate: (id) => this.#parts.sharing.isPrivate(id),
      hasUpdates: (id) => this.#local.log.mentions(id),
      welcomed: (welcome) => this.#welcomed(welcome),
      servers: () => this.#standing.servers,
      heard: (standing) => this.#heard(standing),
      closed: (connection) => this.#totals.add(this.#settings.priorities, connection),
      seen: (volume) => this.#local.metadata.seen(volume),
      check: (volume, attached) => this.#check(volume, attached),
      began: (link) => this.#began(link),
      ended: (link) => this.#ended(link),
      gone: (volume) => this.#parts.writeback.abandon(volume),
      revoked: () => this.#local.log.progress.notify(),
      isNeeded: (volume) => this.#isNeeded(volume),
      lapsed: (link) => this.#distrust(link),
      farewell: (volume) => ({
        reading: this.#parts.backfills.kept(volume),
        ...this.#parts.writeback.earlyDeletes.report(volume),
      }),
      renewal: (volume) => ({
        floor: this.#durableFloor(),
        reading: this.#reading(volume),
        stalled: this.#parts.writeback.earlyDeletes.stall(),
        ...this.#parts.writeback.earlyDeletes.report(volume),
      }),
      renewed: (volume, reply) => this.#parts.quotas.heard(volume, reply.usage, reply),
    });
    const { device, user } = enrolment;
    const [sessions, settings] = [this.#sessions, (): Settings => this.#settings];
    this.#local = new LocalCache(
      platform,
      options.cacheDirectory,
      device,
      (id) => sessions.promisesOf(id).unsent(id),
      (volume) => sessions.at(volume).isSilent,
    );
    this.#firstOwnId = this.#local.ids.first;
    this.#standing = new KnownStanding(this.#local.store, user);
    this.#parts = assemble(this.#local, { platform, options, sessions, settings, device, standing: this.#standing });
    const watched = { clock: platform.clock, sessions, settings, local: this.#local, totals: this.#totals };
    this.monitor = new Monitor({ ...this.#parts, ...watched });
  }

  get fs(): FileSystem {
    return this.#parts.fs;
  }

  get admin(): Administration {
    return this.#parts.admin;
  }

  get groups(): Groups {
    return this.#parts.groups;
  }

  /** Waits for the server only if the cache has never had the root. */
  async start(): Promise<void> {
    await this.#local.resume();
    for (const volume of [ROOT_VOLUME, ...this.#local.log.volumes()]) this.#sessions.at(volume).wake();
    this.#parts.backfills.resume();
    this.#inBackground("tidy the cache", this.#tidy());
    if (this.#local.metadata.get(ROOT_ID)) return;
    // So that a new mount can be written to offline.
    await this.#sessions.root.require(() => this.#fetchRoot());
    await this.#local.store.checkpoint();
  }

  status(): ClientStatus {
    const { log, view, cache } = this.#local;
    const { files, space, conflicts } = this.#parts;
    const [oldest] = log.entries();
    const ageNs = oldest ? this.platform.clock.wallNs() - oldest.record.update.timeNs : 0n;
    const written = files.all().filter((file) => file.isChanged);
    const outstanding = this.#sessions
      .awake()
      .flatMap(({ promises }) => [...promises.absentWriters()])
      .slice(0, MAX_REPORTED);
    return {
      server: this.dialer.server,
      servers: serverUses(this.#standing.servers, this.#sessions),
      user: this.enrolment.user,
      deviceName: this.enrolment.deviceName,
      link: linkStatus(this.#sessions.worst, this.platform.clock.nowMs()),
      queues: this.#totals.queues(this.#settings.priorities, log, this.#sessions),
      activity: this.#sessions.meter.read(),
      unsent: { updates: log.size, bytes: log.bytes, oldestAgeMs: Math.max(0, Number(ageNs / 1_000_000n)) },
      openForWriting: written.slice(0, MAX_REPORTED).map((file) => pathText(view, file.id)),
      refused: refusedUpdates(log, view),
      cache: { usedBytes: cache.usedBytes, limitBytes: space.limitBytes, directory: this.options.cacheDirectory },
      opens: { ...this.#parts.opener.counts },
      pins: this.#parts.pins.status(),
      backfills: cache.gaps
        .all()
        .slice(0, MAX_REPORTED)
        .map(({ origin, missing }) => ({ path: pathText(view, origin.node), missingBytes: missing.bytes })),
      conflicts: conflicts.known(),
      outstanding: outstanding.map(([id, writer]) => ({ path: pathText(view, id), writer })),
    };
  }

  async sync(signal?: AbortSignal): Promise<SyncResult> {
    const { log, view } = this.#local;
    const { files, writeback } = this.#parts;
    await files.released(files.all().map((file) => file.id));
    // Data that was closed through one descriptor counts, although a duplicate keeps the file open.
    for (const file of files.all()) if (file.isWritten && file.closedAgoMs !== undefined) file.publish();
    const { root } = this.#sessions;
    const drain = (): Promise<void> => {
      writeback.flush();
      return interruptible(
        writeback.drained(() => (root.isRevoked ? [] : log.entries())),
        { signal },
      );
    };
    await drain();
    if (writeback.mayFitNow) await drain();
    if (root.isRevoked && log.size > 0) throw revoked();
    writeback.earlyDeletes.tellNow();
    return { refused: refusedUpdates(log, view) };
  }

  async discard(): Promise<number> {
    const count = this.#parts.writeback.discardRefused();
    this.#parts.pins.review();
    await this.#local.store.sync();
    await this.#parts.observers.invalidate("everything");
    return count;
  }

  conflicts(): Promise<ConflictReport[]> {
    return this.#parts.conflicts.current();
  }

  settle(id: Id, keep: "copy" | "original" | "both"): Promise<void> {
    return this.#parts.conflicts.settle(id, keep);
  }

  async share(id: Id, status: "shared" | "unshared" | "auto", recursive: boolean): Promise<number> {
    const { log, view } = this.#local;
    const { writeback, refresher } = this.#parts;
    const session = this.#sessions.of(id);
    const creates = [...log.ofVolume(session.volume)].filter((entry) => entry.record.update.kind === "create");
    await session.require(() => writeback.created(recursive ? creates.map((entry) => entry.id) : [id]));
    const { changed } = await session.ask("share", { node: view.resolve(id), status, recursive }, "attributes");
    const cached = new Set([view.resolve(id)]);
    if (recursive) for (const node of cached) for (const [, child] of view.entries(node)) cached.add(child);
    await session.require(() =>
      refresher.validate(
        [...cached].filter((node) => !view.isLocal(node)),
        "attributes",
      ),
    );
    return changed;
  }

  pin(id: Id): Promise<void> {
    return this.#parts.pins.pin(this.#local.view.resolve(id));
  }

  unpin(id: Id): Promise<void> {
    return this.#parts.pins.unpin(this.#local.view.resolve(id));
  }

  availability(id: Id): Promise<Availability> {
    return this.#parts.pins.availability(this.#local.view.resolve(id));
  }

  configure(settings: Settings): void {
    this.#totals.read(this.#settings.priorities, this.#sessions);
    this.#settings = settings;
    for (const { link } of this.#sessions.awake()) link?.configure();
    this.#parts.writeback.wake();
    this.#parts.space.fits(0);
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  /** Ends a start that has failed, and writes nothing more to the cache. */
  abandon(): Promise<void> {
    this.#closing ??= this.#sessions
      .close(() => true)
      .finally(() => {
        this.#parts.writeback.close();
        this.#local.close();
      });
    return this.#closing;
  }

  async #close(): Promise<void> {
    const { store, log } = this.#local;
    this.#parts.guessing.close();
    this.#parts.pins.close();
    this.#parts.relays.close();
    this.#parts.conflicts.close();
    this.#parts.writeback.headStarts.close();
    try {
      for (const file of this.#parts.files.all()) file.publish();
      await store.checkpoint();
      await this.#parts.writeback.earlyDeletes.tellResting();
    } finally {
      await this.#sessions.close((volume) => log.volumes().includes(volume));
      this.#parts.writeback.close();
      this.#parts.backfills.close();
      this.#parts.locks.close();
      this.#parts.nameLoans.close();
      try {
        await store.checkpoint();
      } finally {
        this.#local.close();
        this.lock.release();
      }
    }
  }

  /** A user who may not list the root can still mount it. */
  async #fetchRoot(): Promise<void> {
    const { refresher } = this.#parts;
    await refresher.listIfSmall(ROOT_ID).catch((error: unknown) => {
      if (codeOf(error) !== "EACCES") throw error;
      return refresher.validate([ROOT_ID], "attributes");
    });
  }

  #welcomed({ dataId, device }: Welcome): void {
    if (dataId.toString("hex") !== this.enrolment.dataId || device !== this.enrolment.device)
      throw new RefusedError(
        `the server at ${this.dialer.server} holds other data than this cache came from; ${RESCUE}`,
      );
  }

  async #heard(standing: Standing): Promise<void> {
    if (this.#closing || !this.#standing.learn(standing)) return;
    this.#parts.writeback.retry();
    this.#parts.pins.review();
    await this.#parts.observers.invalidate("everything");
  }

  #check(volume: number, { run, highestId }: Attached): void {
    const { ids, log } = this.#local;
    // Sending would reuse identifiers, and the server would take new updates for old ones.
    if (highestId >= (this.#met.has(volume) ? ids.peek() : this.#firstOwnId)) {
      if (log.size > 0 || this.#parts.files.all().length > 0)
        throw new RefusedError(`this cache is an old copy of one that has been used since; ${RESCUE}`);
      ids.skipPast(highestId);
      this.#firstOwnId = ids.peek();
    }
    this.#met.add(volume);
    this.#local.metadata.enterRun(volume, run);
  }

  #began(link: Link): void {
    const { writeback, sharing, refresher, conflicts, pins, observers } = this.#parts;
    if (isReadOnly(link.volume)) return;
    writeback.begin(link);
    this.#inBackground("hand over locks", sharing.began(link));
    this.#inBackground("revalidate the cache", refresher.revalidateAll(link));
    conflicts.changed(link.volume);
    pins.review();
    // Without a promise, observers have been told to keep something only while the server was silent.
    if (link.volume === ROOT_VOLUME || this.#sessions.at(link.volume).wasSilent)
      void observers.invalidate("everything");
  }

  #ended(link: Link): void {
    this.#parts.writeback.end(link);
    if (!this.#closing) this.#distrust(link);
  }

  #distrust({ volume }: Link): void {
    if (!isReadOnly(volume)) void this.#parts.observers.invalidate("everything");
  }

  #isNeeded(volume: number): boolean {
    const { files, pins } = this.#parts;
    if (isReadOnly(volume)) return false;
    return (
      this.#local.log.volumes().includes(volume) ||
      !pins.isEmpty ||
      files.all().some(({ node }) => node.volume === volume)
    );
  }

  #reading(volume: number): [Id, Id][] {
    const { backfills, downloads } = this.#parts;
    return [...backfills.kept(volume), ...downloads.incomplete(volume)].slice(0, MAX_IDS_PER_CALL);
  }

  #durableFloor(): Id {
    const { log, ids, store } = this.#local;
    const [oldest] = log.entries();
    const floor = Math.min(oldest?.id ?? ids.peek(), ids.floor());
    if (floor > this.#floor)
      store.whenDurable(() => {
        this.#floor = Math.max(this.#floor, floor);
      });
    return this.#floor;
  }

  /** Clears away what a crash left behind, and fits the cache to its size. */
  async #tidy(): Promise<void> {
    const { cache, index, log } = this.#local;
    index.sweep(
      (version) => log.get(version) !== undefined || cache.find(version) !== undefined || cache.gaps.relyOn(version),
    );
    this.#parts.space.fits(0);
    for (const blobs of cache.files.list()) {
      for (let start = 0; start < blobs.length; start += 500) {
        await sleep(this.platform.clock, 10);
        if (this.#closing) return;
        cache.sweep(blobs.slice(start, start + 500));
      }
    }
  }

  #inBackground(what: string, work: Promise<void>): void {
    work.catch((error: unknown) => {
      const expected = isSessionEnd(error) || (this.#closing !== undefined && error instanceof FsError);
      if (!expected) this.platform.logger.warn({ error: messageOf(error) }, `cannot ${what}`);
    });
  }
}
