import type { Call } from "../../atp/index.js";
import { GUESSES, type Traffic } from "../../protocol/priorities.js";
import type { Link } from "./link.js";

/** The priority of work that takes one call after another, which a later and more urgent waiter may raise. */
export class Urgency {
  #call: Call<unknown> | undefined;

  constructor(public traffic: Traffic) {}

  /** Makes `call` the one that is raised or cancelled. */
  follow<Reply>(call: Call<Reply>): Promise<Reply> {
    this.#call = call;
    return call.reply;
  }

  raise(link: Link | undefined, traffic: Traffic): void {
    if (link && link.priorityOf(traffic) >= link.priorityOf(this.traffic)) return;
    if (link || GUESSES.includes(this.traffic)) this.traffic = traffic;
    if (link) this.#call?.raise(link.priorityOf(traffic));
  }

  cancel(): void {
    this.#call?.cancel();
  }
}
