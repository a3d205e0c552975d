import { formatBytes } from "../../platform/units.js";
import { codeOf, ERRNO_CODES, FsError, messageOf } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import { PATIENCE_MS } from "../../protocol/limits.js";
import { DiskFullError } from "../contents/blob-files.js";
import type { Interruptible } from "../file-system.js";
import type { OpenFile } from "../files/open-file.js";
import { type Entry, nodeOf, touchedBy, volumeOf } from "../log/entry.js";
import type { Log } from "../log/log.js";
import { OUTAGE_MS } from "../session/session.js";
import type { Sessions } from "../session/sessions.js";
import type { Settings } from "../settings.js";
import type { Store } from "../store/store.js";
import type { Waiting } from "../waiting.js";
import type { Writeback } from "./writeback.js";

/** Past this many unsent updates, writers wait for the server, or get `ENOSPC` without one. */
export const MAX_LOG_ENTRIES = 250_000;
/** So do those who set extended attributes or make symbolic links, past this many bytes of values and targets. */
const MAX_LOG_VALUE_BYTES = 32 * 1024 * 1024;

export interface CompletionParts {
  readonly store: Store;
  readonly log: Log;
  readonly sessions: Sessions;
  readonly writeback: Writeback;
  settings(): Settings;
  freeSpace(): Promise<void>;
}

/** What a program's call waits for before it returns. With the default settings that is almost never the network. */
export class Completion {
  constructor(private readonly parts: CompletionParts) {}

  /** Before a call that adds to the log. */
  admit(caller: Interruptible | undefined): Waiting {
    const { store, log } = this.parts;
    return store.isRefused || log.size >= MAX_LOG_ENTRIES ? this.#makeWay(caller) : undefined;
  }

  /** Before a call that adds an extended attribute or a link's target to it. */
  async admitValue(caller: Interruptible | undefined): Promise<void> {
    while (this.parts.log.valueBytes >= MAX_LOG_VALUE_BYTES)
      if (!(await this.drainSome(caller)))
        throw new FsError("ENOSPC", `${formatBytes(MAX_LOG_VALUE_BYTES)} of attributes and links are unsent`);
  }

  async #makeWay(caller: Interruptible | undefined): Promise<void> {
    if (this.parts.store.isRefused) await this.recorded();
    while (this.parts.log.size >= MAX_LOG_ENTRIES)
      if (!(await this.drainSome(caller)))
        throw new FsError("ENOSPC", `${MAX_LOG_ENTRIES} updates are waiting for the server`);
  }

  /** Makes the changes so far safe from the client's death, after making room for them if need be. */
  recorded(): Waiting {
    const { store, freeSpace } = this.parts;
    if (store.commit()) return undefined;
    return freeSpace().then(() => {
      if (!store.commit()) throw new DiskFullError();
    });
  }

  /** Waits for the log to shrink. False if it will not. */
  async drainSome(caller: Interruptible | undefined): Promise<boolean> {
    const { log, sessions } = this.parts;
    for (const entry of log.entries())
      if (!entry.refusal)
        return sessions.at(volumeOf(entry)).attempt(PATIENCE_MS, () => log.progress.changed(), caller);
    return false;
  }

  /** After a call has put `entry` in the log. A restart would drop a new file that is still open, so its `close` records it. */
  logged(entry: Entry, isOpenCreate = false): Waiting {
    const { store, settings } = this.parts;
    if (!isOpenCreate) store.commit();
    if (settings().writeback === "synchronous") return this.#committed(entry);
    return settings().invalidation === "strict" ? this.#announced(touchedBy(entry.record.update)) : undefined;
  }

  /** After a writer's `close`. */
  closed(file: OpenFile): Waiting {
    const { writeback, invalidation } = this.parts.settings();
    if (!file.isChanged) return undefined;
    // The first close of `cmd > f` finds the file empty, and must not publish that.
    const entry = writeback === "synchronous" && file.isWritten ? file.publish() : undefined;
    if (entry) return this.logged(entry);
    return invalidation === "strict" ? file.whileClosing(() => this.#announced([file.id])) : undefined;
  }

  /** A create that must have one winner: `EEXIST` if the server has the name taken. A silent server leaves it to the log. */
  async won(entry: Entry, caller: Interruptible | undefined): Promise<void> {
    const { log, sessions, writeback, store } = this.parts;
    const session = sessions.at(volumeOf(entry));
    if (session.isSilent) return;
    entry.exclusive = true;
    store.commit();
    writeback.hurry([entry]);
    const answered = (): Promise<void> => writeback.drained(() => (log.get(entry.id) ? [entry] : []));
    await session.attempt(PATIENCE_MS, answered, caller).catch((error: unknown) => {
      // It can be taken back only while it waits for earlier updates. Once it is sent, its answer is near.
      if (entry.maybeSent) return session.attempt(PATIENCE_MS, answered);
      this.#takeBack(entry);
      throw error;
    });
    entry.exclusive = false;
    writeback.wake();
    const { refusal } = entry;
    if (refusal?.code !== "EEXIST" && refusal?.code !== "EACCES") return;
    this.#takeBack(entry);
    throw new FsError(refusal.code, refusal.message);
  }

  #takeBack(create: Entry): void {
    const { log, store } = this.parts;
    for (const own of [...log.ofNode(create.id)]) log.remove(own, false);
    store.commit();
  }

  async durable(): Promise<void> {
    try {
      await this.parts.store.sync();
    } catch (error) {
      throw new FsError(codeOf(error) === "ENOSPC" ? "ENOSPC" : "EIO", messageOf(error));
    }
  }

  async #committed(entry: Entry): Promise<void> {
    const { log, sessions, writeback } = this.parts;
    // The change has been made, so an interrupt cannot be reported, and a silent server leaves it in the log.
    await sessions
      .at(volumeOf(entry))
      .attempt(OUTAGE_MS, () => writeback.drained(() => log.ofNode(nodeOf(entry.record.update))));
    const { refusal } = entry;
    if (refusal) throw new FsError(ERRNO_CODES.find((code) => code === refusal.code) ?? "EIO", refusal.message);
  }

  async #announced(ids: readonly Id[]): Promise<void> {
    const session = this.parts.sessions.of(ids[0] as Id);
    await session.attempt(PATIENCE_MS, () => session.withLink((link) => link.invalidator.strictly(ids)));
  }
}
