import type { Clock } from "../platform/clock.js";
import { formatBytes } from "../platform/units.js";
import { FsError } from "../protocol/errors.js";
import { ROOT_VOLUME } from "../protocol/ids.js";
import { PATIENCE_MS } from "../protocol/limits.js";
import type { Usage } from "../protocol/services.js";
import type { Capacity, Interruptible } from "./file-system.js";
import type { OpenFile } from "./files/open-file.js";
import type { OpenFiles } from "./files/open-files.js";
import { type Entry, volumeOf } from "./log/entry.js";
import { Growth, sizeOf } from "./log/growth.js";
import type { Log } from "./log/log.js";
import type { Metadata } from "./names/metadata.js";
import type { View } from "./names/view.js";
import type { Sessions } from "./session/sessions.js";
import type { Store } from "./store/store.js";
import { Table } from "./store/table.js";
import { ignore } from "./waiting.js";

/** Figures that are older than this are asked for again before they refuse a write, and after a `df`. */
const FRESH_MS = 1000;

type Room = Capacity & Usage;

export interface QuotaParts {
  readonly clock: Clock;
  readonly store: Store;
  readonly sessions: Sessions;
  readonly log: Log;
  readonly metadata: Metadata;
  readonly view: View;
  readonly files: OpenFiles;
  /** Resolves when these have been committed or refused. */
  drained(entries: () => Iterable<Entry>): Promise<void>;
}

/** How much room each volume has, as last heard, and whether a write would fit in its quota. */
export class Quotas {
  readonly #table: Table<Room>;
  readonly #rooms = new Map<number, Room>();
  readonly #askedAtMs = new Map<number, number>();
  /** By volume, at least what open files have grown by. They are counted again only when this does not fit. */
  readonly #openGrowthBounds = new Map<number, number>();
  /** Kept only once some volume has a quota. */
  #growth: Growth | undefined;

  constructor(private readonly parts: QuotaParts) {
    this.#table = new Table(parts.store, "room");
  }

  heard(volume: number, usage: Usage, disk?: Capacity): void {
    const old = this.#room(volume);
    const { totalBytes, freeBytes } = disk ?? old;
    const { asOf, usedBytes, quotaBytes } = usage.asOf >= old.asOf ? usage : old;
    const room = { totalBytes, freeBytes, asOf, usedBytes, quotaBytes };
    this.#rooms.set(volume, room);
    this.#openGrowthBounds.delete(volume);
    const saved = disk || quotaBytes !== undefined || old.quotaBytes !== undefined ? this.#table.get(volume) : room;
    const hasMoved =
      !saved ||
      saved.quotaBytes !== quotaBytes ||
      (quotaBytes !== undefined && saved.usedBytes !== usedBytes) ||
      Math.abs(freeBytes - saved.freeBytes) > totalBytes / 100;
    if (hasMoved) this.#table.set(volume, room);
  }

  usage(volume: number): Omit<Usage, "asOf"> {
    const { usedBytes, quotaBytes } = this.#room(volume);
    return { usedBytes, quotaBytes };
  }

  /** Never waits. */
  capacity(volume: number): Capacity {
    const { totalBytes, quotaBytes } = this.#room(volume);
    if (quotaBytes !== undefined && this.parts.sessions.at(volume).link) this.#ask(volume).catch(ignore);
    return { totalBytes: quotaBytes ?? totalBytes, freeBytes: this.freeBytes(volume) };
  }

  /** As last heard. */
  freeBytes(volume: number): number {
    const { freeBytes, usedBytes, quotaBytes } = this.#room(volume);
    if (quotaBytes === undefined) return freeBytes;
    return Math.max(0, Math.min(freeBytes, quotaBytes - usedBytes - this.#logGrowth(volume)));
  }

  /** Whether a file that is to have this size needs `admit`. */
  isTight(file: OpenFile, size: number): boolean {
    const { volume } = file.node;
    if (size <= file.body.size || this.#room(volume).quotaBytes === undefined) return false;
    return this.#exceeds(file, size);
  }

  /** Learns what room there is, and throws `EDQUOT` if that is still too little. */
  async admit(file: OpenFile, size: number, caller: Interruptible | undefined): Promise<void> {
    const { sessions, log, drained } = this.parts;
    const { volume } = file.node;
    const settle = async (): Promise<void> => {
      await this.#ask(volume);
      // Those whose replies are on their way may be counted twice.
      await drained(() =>
        [...log.entries()].filter((entry) => entry.started && entry.maybeSent && volumeOf(entry) === volume),
      );
    };
    await sessions.at(volume).attempt(PATIENCE_MS, settle, caller);
    if (this.#exceeds(file, size))
      throw new FsError(
        "EDQUOT",
        `the volume's quota of ${formatBytes(this.#room(volume).quotaBytes ?? 0)} has no room for it`,
      );
  }

  #room(volume: number): Room {
    let room = this.#rooms.get(volume) ?? this.#table.get(volume);
    room ??= {
      ...(volume === ROOT_VOLUME ? { totalBytes: 0, freeBytes: 0 } : this.#room(ROOT_VOLUME)),
      asOf: 0,
      usedBytes: 0,
      quotaBytes: undefined,
    };
    this.#rooms.set(volume, room);
    return room;
  }

  async #ask(volume: number): Promise<void> {
    const nowMs = this.parts.clock.nowMs();
    if (nowMs - (this.#askedAtMs.get(volume) ?? Number.NEGATIVE_INFINITY) < FRESH_MS) return;
    this.#askedAtMs.set(volume, nowMs);
    await this.parts.sessions.at(volume).renew();
  }

  #exceeds(file: OpenFile, size: number): boolean {
    const { files, view } = this.parts;
    const { volume } = file.node;
    const { usedBytes, quotaBytes } = this.#room(volume);
    const growthOf = (open: OpenFile, bytes: number): number => bytes - sizeOf(view.node(open.id, true));
    if (quotaBytes === undefined || file.unlinked || growthOf(file, size) <= 0) return false;
    const roomBytes = quotaBytes - usedBytes - this.#logGrowth(volume);
    const bound = (this.#openGrowthBounds.get(volume) ?? Number.POSITIVE_INFINITY) + Math.max(0, size - file.body.size);
    this.#openGrowthBounds.set(volume, bound);
    if (Math.max(bound, growthOf(file, size)) <= roomBytes) return false;
    let total = growthOf(file, size);
    let gains = total;
    for (const other of files.all()) {
      if (other === file || !other.isChanged || other.node.volume !== volume) continue;
      const growth = growthOf(other, other.body.size);
      total += growth;
      gains += Math.max(0, growth);
    }
    this.#openGrowthBounds.set(volume, gains);
    return total > roomBytes;
  }

  #logGrowth(volume: number): number {
    const { log, view, metadata } = this.parts;
    this.#growth ??= new Growth(log, view, metadata);
    return this.#growth.of(volume);
  }
}
