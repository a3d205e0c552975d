import { type Clock, sleep } from "../../platform/clock.js";
import { MAX_TURN_MS } from "../../protocol/limits.js";
import type { Interruptible } from "../file-system.js";
import type { Place } from "../log/entry.js";
import { recent } from "../recent.js";
import { interruptible, type Waiting } from "../waiting.js";

/** By then the colleague's program has given up, or will be refused again. */
const OWED_MS = 10_000;

interface Turn {
  untilMs: number;
  /** While this client still has the name. */
  lengthMs?: number | undefined;
}

/** Lock files that a colleague has asked for in vain. This client leaves each free for a moment before it takes it again. */
export class NameTurns {
  readonly #turns = recent<string, Turn>(100);

  constructor(private readonly clock: Clock) {}

  owe(place: Place, turnMs: number): void {
    const lengthMs = Math.min(turnMs, MAX_TURN_MS);
    this.#turns.set(place.join("/"), { untilMs: this.clock.nowMs() + lengthMs, lengthMs });
  }

  vacated(place: Place): void {
    const turn = this.#at(place);
    if (turn?.lengthMs === undefined) return;
    if (this.clock.nowMs() < turn.untilMs + OWED_MS) turn.untilMs = this.clock.nowMs() + turn.lengthMs;
    turn.lengthMs = undefined;
  }

  /** Before an exclusive create of a name that seems to be free. */
  giveWay(place: Place, caller: Interruptible | undefined): Waiting {
    const turn = this.#at(place);
    if (!turn) return undefined;
    const leftMs = turn.untilMs - this.clock.nowMs();
    const end = (): void => void this.#turns.delete(place.join("/"));
    return leftMs > 0 ? interruptible(sleep(this.clock, leftMs).then(end), caller) : void end();
  }

  #at(place: Place): Turn | undefined {
    return this.#turns.size > 0 ? this.#turns.get(place.join("/")) : undefined;
  }
}
