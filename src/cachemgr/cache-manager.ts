import { sleep } from "../platform/clock.js";
import type { DiskLock } from "../platform/disk.js";
import type { Platform } from "../platform/platform.js";
import { FsError, messageOf } from "../protocol/errors.js";
import type { Welcome } from "../protocol/handshake.js";
import { type Id, ROOT_ID } from "../protocol/ids.js";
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
import type { Capacity, FileSystem } from "./file-system.js";
import { LocalCache } from "./local-cache.js";
import { Monitor } from "./monitor.js";
import { type Dialer, RefusedError } from "./session/dialer.js";
import { isSessionEnd, type Link } from "./session/link.js";
import { Session } from "./session/session.js";
import type { Settings } from "./settings.js";
import { linkStatus, MAX_REPORTED, pathText, refusedUpdates, TrafficTotals } from "./status.js";
import type { Enrolment } from "./store/identity.js";
import { Table } from "./store/table.js";
import { interruptible } from "./waiting.js";

/** A client's life: its start, its sessions and its end. The work itself is done by the parts in `assembly.ts`. */
export class CacheManager implements Client {
  readonly monitor: Monitor;
  readonly #local: LocalCache;
  readonly #session: Session;
  readonly #parts: Assembly;
  readonly #server: Table<Capacity>;
  readonly #totals = new TrafficTotals();
  #settings: Settings;
  #capacity: Capacity;
  /** No update below this is in the log, even after a power loss. */
  #floor: Id = 0;
  #link: Link | undefined;
  #hasConnected = false;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly platform: Platform,
    private readonly options: ClientOptions,
    private readonly enrolment: Enrolment,
    private readonly dialer: Dialer,
    private readonly lock: DiskLock,
  ) {
    this.#settings = options.settings;
    this.#session = new Session(platform, dialer, {
      priorities: () => this.#settings.priorities,
      handlers: (link) => this.#parts.sharing.handlers(link),
      markOf: (id) => this.#parts.sharing.markOf(id),
      isPrivate: (id) => this.#parts.sharing.isPrivate(id),
      hasUpdates: (id) => this.#local.log.mentions(id),
      check: (welcome) => this.#check(welcome),
      seen: () => this.#local.metadata.seen,
      began: (link) => this.#began(link),
      ended: () => this.#ended(),
      lapsed: () => void this.#parts.observers.invalidate("everything"),
      renewal: () => ({ floor: this.#durableFloor(), reading: this.#parts.downloads.incomplete() }),
      renewed: (capacity) => this.#heard(capacity),
    });
    this.#local = new LocalCache(platform, options.cacheDirectory, enrolment.device, (id) =>
      this.#session.promises.unsent(id),
    );
    this.#server = new Table(this.#local.store, "server");
    this.#capacity = this.#server.get("capacity") ?? { totalBytes: 0, freeBytes: 0 };
    const [session, settings] = [this.#session, (): Settings => this.#settings];
    this.#parts = assemble(this.#local, { platform, options, session, settings, capacity: () => this.#capacity });
    const watched = { clock: platform.clock, session, settings, local: this.#local, totals: this.#totals };
    this.monitor = new Monitor({ ...this.#parts, ...watched });
  }

  get fs(): FileSystem {
    return this.#parts.fs;
  }

  get groups(): Groups {
    return this.#parts.groups;
  }

  /** Waits for the server only if the cache has never had the root. */
  async start(): Promise<void> {
    await this.#local.resume();
    this.#session.start();
    this.#inBackground("tidy the cache", this.#tidy());
    if (this.#local.metadata.get(ROOT_ID)) return;
    // So that a new mount can be written to offline.
    await this.#session.require(() => this.#parts.refresher.listIfSmall(ROOT_ID));
    await this.#local.store.checkpoint();
  }

  status(): ClientStatus {
    const { log, view, cache } = this.#local;
    const { files, space, conflicts } = this.#parts;
    const [oldest] = log.entries();
    const ageNs = oldest ? this.platform.clock.wallNs() - oldest.record.update.timeNs : 0n;
    const written = files.all().filter((file) => file.isChanged);
    const outstanding = [...this.#session.promises.absentWriters()].slice(0, MAX_REPORTED);
    return {
      server: this.dialer.server,
      user: this.enrolment.user,
      deviceName: this.enrolment.deviceName,
      link: linkStatus(this.#session),
      queues: this.#totals.queues(this.#settings.priorities, log, this.#session),
      activity: this.#session.meter.read(),
      unsent: { updates: log.size, bytes: log.bytes, oldestAgeMs: Math.max(0, Number(ageNs / 1_000_000n)) },
      openForWriting: written.slice(0, MAX_REPORTED).map((file) => pathText(view, file.id)),
      refused: refusedUpdates(log, view),
      cache: { usedBytes: cache.usedBytes, limitBytes: space.limitBytes, directory: this.options.cacheDirectory },
      opens: { ...this.#parts.opener.counts },
      pins: this.#parts.pins.status(),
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
    writeback.flush();
    await interruptible(
      writeback.drained(() => log.entries()),
      { signal },
    );
    return { refused: refusedUpdates(log, view) };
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
    const creates = [...log.entries()].filter((entry) => entry.record.update.kind === "create");
    await this.#session.require(() => writeback.created(recursive ? creates.map((entry) => entry.id) : [id]));
    const { changed } = await this.#session.ask("share", { node: view.resolve(id), status, recursive }, "attributes");
    const cached = new Set([view.resolve(id)]);
    if (recursive) for (const node of cached) for (const [, child] of view.entries(node)) cached.add(child);
    await this.#session.require(() =>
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
    this.#totals.add(this.#settings.priorities, this.#link?.connection);
    this.#settings = settings;
    this.#session.link?.configure();
    this.#parts.writeback.wake();
    this.#parts.space.fits(0);
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  /** Ends a start that has failed, and writes nothing more to the cache. */
  abandon(): Promise<void> {
    this.#closing ??= this.#session.close(true).finally(() => {
      this.#parts.writeback.close();
      this.#local.close();
    });
    return this.#closing;
  }

  async #close(): Promise<void> {
    const { store, log } = this.#local;
    this.#parts.guessing.close();
    this.#parts.pins.close();
    try {
      for (const file of this.#parts.files.all()) file.publish();
      await store.checkpoint();
    } finally {
      await this.#session.close(log.size > 0);
      this.#parts.writeback.close();
      try {
        await store.checkpoint();
      } finally {
        this.#local.close();
        this.lock.release();
      }
    }
  }

  #check({ run, dataId, device, highestId }: Welcome): void {
    const { ids, log } = this.#local;
    const rescue = `"mfs rescue" copies out unsent files; then mount with a new invitation and --cache-dir`;
    if (dataId.toString("hex") !== this.enrolment.dataId || device !== this.enrolment.device)
      throw new RefusedError(
        `the server at ${this.dialer.server} holds other data than this cache came from; ${rescue}`,
      );
    // Sending would reuse identifiers, and the server would take new updates for old ones.
    if (highestId >= (this.#hasConnected ? ids.peek() : ids.first)) {
      if (log.size > 0 || this.#parts.files.all().length > 0)
        throw new RefusedError(`this cache is an old copy of one that has been used since; ${rescue}`);
      ids.skipPast(highestId);
    }
    this.#hasConnected = true;
    this.#local.metadata.enterRun(run);
  }

  #began(link: Link): void {
    const { writeback, sharing, refresher, conflicts, observers } = this.#parts;
    this.#link = link;
    writeback.begin(link);
    this.#inBackground("hand over locks", sharing.began(link));
    this.#inBackground("revalidate the cache", refresher.revalidateAll(link));
    conflicts.changed();
    this.#parts.pins.review();
    void observers.invalidate("everything");
  }

  #ended(): void {
    this.#totals.add(this.#settings.priorities, this.#link?.connection);
    this.#link = undefined;
    this.#parts.writeback.end();
    if (!this.#closing) void this.#parts.observers.invalidate("everything");
  }

  #heard({ totalBytes, freeBytes }: Capacity): void {
    const isFirst = this.#capacity.totalBytes === 0;
    const hasMoved = Math.abs(freeBytes - (this.#server.get("capacity")?.freeBytes ?? 0)) > totalBytes / 100;
    this.#capacity = { totalBytes, freeBytes };
    if (isFirst || hasMoved) this.#server.set("capacity", this.#capacity);
  }

  #durableFloor(): Id {
    const { log, ids, store } = this.#local;
    const [oldest] = log.entries();
    const floor = oldest?.id ?? ids.peek();
    if (floor > this.#floor)
      store.whenDurable(() => {
        this.#floor = Math.max(this.#floor, floor);
      });
    return this.#floor;
  }

  /** Clears away what a crash left behind, and fits the cache to its size. */
  async #tidy(): Promise<void> {
    const { cache, index, log } = this.#local;
    index.sweep((version) => log.get(version) !== undefined || cache.find(version) !== undefined);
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
