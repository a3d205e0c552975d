import type { Clock, Timer } from "../../platform/clock.js";
import { codeOf } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { PATIENCE_MS } from "../../protocol/limits.js";
import type { Stall } from "../../protocol/services.js";
import { type Entry, isStore, nodeOf, originOf, volumeOf } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { Sessions } from "../session/sessions.js";
import type { IdSource } from "../store/id-source.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";

/** A busy client catches up many times a second. */
const TELL_MS = 1000;
const STAGE_MS = 10 * 60_000;

export interface EarlyDeleteParts {
  readonly clock: Clock;
  readonly store: Store;
  readonly log: Log;
  readonly ids: IdSource;
  readonly sessions: Sessions;
}

/** A server keeps what is deleted while this client has contents to send. This sees that it hears when they have all arrived. */
export class EarlyDeletes {
  readonly #table: Table<true>;
  /** The volumes that keep something, and the last such delete in each. */
  readonly #owed: Map<number, Id>;
  /** The volumes that are being told, and the last `drainedTo` that was put into a call to each. */
  readonly #telling = new Map<number, Id>();
  readonly #refused = new Set<Entry>();
  /** The next identifier at the ends of three stages. */
  #stages: { readonly settled: Id; readonly last: Id; readonly current: Id } = {
    settled: NONE,
    last: NONE,
    current: NONE,
  };
  /** A store that it waits for has been deleted or replaced, and so has not arrived. */
  #isStageSpoilt = false;
  #checkedAtMs = Number.NEGATIVE_INFINITY;
  #timer: Timer | undefined;

  constructor(
    private readonly parts: EarlyDeleteParts,
    /** Whether a store is on its way, or waiting for its turn. */
    private readonly isSending: () => boolean,
  ) {
    this.#table = new Table(parts.store, "early");
    this.#owed = new Map([...this.#table.numberedRows()].map(([volume]) => [volume, NONE]));
  }

  /** Whether a delete that is being sent now is early. */
  judge(entry: Entry): boolean {
    if (!entry.record.destroys || !this.#isBehind) return false;
    if (!this.#owed.has(volumeOf(entry))) this.#table.set(volumeOf(entry), true);
    this.#owed.set(volumeOf(entry), entry.id);
    return true;
  }

  /** For a renewal or a goodbye. */
  report(volume: number): { drainedTo?: Id } {
    if (this.#isBehind) return this.#stages.settled === NONE ? {} : { drainedTo: this.#stages.settled };
    const drainedTo = this.parts.ids.peek();
    if (this.#telling.has(volume)) this.#telling.set(volume, drainedTo);
    return { drainedTo };
  }

  /** For a renewal, which lets the server drop what no refused store can be the successor of. */
  stall(): Stall | undefined {
    if (this.#refused.size === 0 || this.#owed.size === 0 || this.isSending()) return undefined;
    let refused = NONE;
    for (const { id } of this.#refused) refused = Math.max(refused, id);
    return { drainedTo: this.parts.ids.peek(), refused };
  }

  /** A refused store is still to come, unless it waits for the very room that a server's kept files take. */
  refusalChanged(entry: Entry): void {
    if (isStore(entry) && entry.refusal && entry.refusal.code !== "ENOSPC") this.#refused.add(entry);
    else this.#refused.delete(entry);
    this.review();
  }

  removed(entry: Entry, committed: boolean): void {
    this.#refused.delete(entry);
    if (isStore(entry) && this.#owed.size > 0) {
      if (committed) this.#endStage();
      else if (originOf(entry) < this.#stages.current) this.#isStageSpoilt ||= !this.#isSuperseded(entry);
    }
    this.review();
  }

  review(): void {
    if (this.#owed.size === 0) return;
    this.#timer ??= this.parts.clock.after(TELL_MS, () => {
      this.#timer = undefined;
      this.tellNow();
    });
  }

  tellNow(): void {
    for (const volume of this.#due()) void this.#tell(volume);
  }

  /** Before the sessions close. Those that have a link tell it with their goodbye. */
  async tellResting(): Promise<void> {
    const resting = this.#due()
      .map((volume) => this.parts.sessions.at(volume))
      .filter((session) => !session.link);
    await Promise.allSettled(resting.map((session) => session.attempt(PATIENCE_MS, () => session.renew())));
  }

  close(): void {
    this.#timer?.cancel();
    this.#owed.clear();
  }

  get #isBehind(): boolean {
    return this.#refused.size > 0 || this.isSending();
  }

  /** A client that is always behind lets go of a stage's deletes once all that was saved in the next stage has arrived too. */
  #endStage(): void {
    const { clock, log, ids } = this.parts;
    const { settled, last, current } = this.#stages;
    if (clock.nowMs() - this.#checkedAtMs < STAGE_MS) return;
    this.#checkedAtMs = clock.nowMs();
    for (const entry of log.entries()) if (isStore(entry) && originOf(entry) < current) return;
    this.#stages = { settled: this.#isStageSpoilt ? settled : last, last: current, current: ids.peek() };
    this.#isStageSpoilt = false;
  }

  #isSuperseded(store: Entry): boolean {
    return this.parts.log.order.after(store, nodeOf(store.record.update)).some(isStore);
  }

  #due(): number[] {
    return this.#isBehind ? [] : [...this.#owed.keys()];
  }

  async #tell(volume: number): Promise<void> {
    if (this.#telling.has(volume)) return;
    this.#telling.set(volume, NONE);
    const failure = await this.parts.sessions
      .at(volume)
      .renew()
      .then(
        () => undefined,
        (error: unknown) => codeOf(error) ?? "EIO",
      );
    const isTold = !failure && (this.#telling.get(volume) ?? NONE) > (this.#owed.get(volume) ?? NONE);
    this.#telling.delete(volume);
    if (isTold || failure === "ESTALE") {
      this.#owed.delete(volume);
      this.#table.delete(volume);
    } else if (!failure) this.review();
  }
}
