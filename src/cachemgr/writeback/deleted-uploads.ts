import type { Clock, Timer } from "../../platform/clock.js";
import { type Entry, isStore, volumeOf } from "../log/entry.js";
import type { Log } from "../log/log.js";
import { isWorthFinishing } from "../log/starvation.js";
import type { Sessions } from "../session/sessions.js";

const REVIEW_MS = 2000;

export interface DeletedUploadParts {
  readonly clock: Clock;
  readonly log: Log;
  readonly sessions: Sessions;
}

/** An upload outlasts its file's delete for the sake of a series of such files. This ends it when the series or the link does. */
export class DeletedUploads {
  readonly #timers = new Map<Entry, Timer>();

  constructor(private readonly parts: DeletedUploadParts) {}

  watch(store: Entry): void {
    const { clock, log } = this.parts;
    const review = (): void => {
      this.#timers.delete(store);
      if (!log.get(store.id) || store.maybeSent) return;
      if (this.#isOfUse(store)) this.watch(store);
      else log.remove(store, false);
    };
    this.#timers.set(store, clock.after(REVIEW_MS, review));
  }

  close(): void {
    for (const timer of this.#timers.values()) timer.cancel();
  }

  #isOfUse(store: Entry): boolean {
    const { log, sessions } = this.parts;
    if (sessions.at(volumeOf(store)).isSilent) return false;
    for (const next of log.entries())
      if (next.id > store.id && isStore(next) && isWorthFinishing(store, next.contents?.size ?? 0)) return true;
    return false;
  }
}
