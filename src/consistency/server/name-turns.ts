import type { Clock } from "../../platform/clock.js";
import type { Outcome, Update } from "../../protocol/updates.js";
import { Lately } from "./lately.js";
import type { Session } from "./session.js";
import { turnMsOf } from "./turn.js";

/**
 * The winner's client pauses before it next makes the name. A create that was held back here would have marked its directory, and
 * the other's lookup would wait for it.
 */
export class NameTurns {
  private readonly losers: Lately<string, Session>;

  constructor(clock: Clock) {
    this.losers = new Lately(clock);
  }

  /** Notes which exclusive creates were too late, and adds the turn to the outcome of the next that is not. */
  judged(session: Session, updates: readonly Update[], outcomes: Outcome[]): Outcome[] {
    return outcomes.map((outcome, index) => {
      const update = updates[index];
      if (update?.kind !== "create" || (!update.exclusive && this.losers.isEmpty)) return outcome;
      const key = `${update.directory}/${update.name}`;
      const loser = this.losers.get(key);
      if (outcome.kind === "refused" && outcome.code === "EEXIST" && !loser) this.losers.set(key, session);
      if (outcome.kind !== "done" || !loser) return outcome;
      this.losers.delete(key);
      return loser === session || !loser.isHeard ? outcome : { ...outcome, turnMs: turnMsOf(loser) };
    });
  }
}
