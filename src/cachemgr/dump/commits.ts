import type { Outcome, Update } from "../../protocol/updates.js";
import type { Desk } from "../admin/desk.js";
import type { Link, Reply } from "../session/link.js";
import type { Session } from "../session/session.js";
import { Pipeline } from "./job.js";

export const BATCHES_AT_ONCE = 4;

interface Batch {
  /** Where it was last sent, and its number there. */
  sent?: { readonly link: Link; readonly number: number };
  reply?: Promise<Reply<"commit">>;
}

/** Commits batches in order, without waiting a round trip for each. */
export class Commits {
  readonly #pipeline = new Pipeline(BATCHES_AT_ONCE);
  #last: Batch | undefined;

  constructor(
    private readonly desk: Desk,
    private readonly session: Session,
  ) {}

  /** Resolves once the batch is on its way. Throws what `judge` has thrown of an earlier one. */
  start(updates: Update[], judge: (outcome: Outcome) => void): Promise<void> {
    return this.#pipeline.start(1, async () => {
      const [previous, batch]: [Batch | undefined, Batch] = [this.#last, {}];
      this.#last = batch;
      batch.reply = this.desk.online(this.session, async (link) => {
        // The server keeps the order only within a session.
        const after = previous?.sent?.link === link ? [previous.sent.number] : [];
        if (after.length === 0) await previous?.reply;
        batch.sent = { link, number: ++link.batches };
        const request = { batch: batch.sent.number, after, invalidations: 0, updates, strict: false };
        return link.call("commit", request, "store-unshared").reply;
      });
      for (const outcome of (await batch.reply).outcomes) judge(outcome);
    });
  }

  finished(): Promise<void> {
    return this.#pipeline.finished();
  }
}
