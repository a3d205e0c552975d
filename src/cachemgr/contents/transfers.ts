import { GUESSES, type Traffic } from "../../protocol/priorities.js";
import type { Contents } from "../../protocol/services.js";
import type { Link, Pace } from "../session/link.js";
import type { Session } from "../session/session.js";
import { Urgency } from "../session/urgency.js";
import { ignore } from "../waiting.js";
import type { Target } from "./download.js";
import { Expansion } from "./expansion.js";

/** With more than this asked for, apart from leads, the rest is a window that runs ahead too. */
const MAX_READ_BYTES = 128 * 1024;

/** The chunks that overlap a range, on their way. */
interface Transfer {
  readonly start: number;
  readonly end: number;
  readonly urgency: Urgency;
  done: Promise<void>;
  /** Only a read-ahead has asked for it. */
  isLead: boolean;
}

/** The parts of one version that have been asked for and not yet stored. */
export class Transfers {
  readonly #active = new Set<Transfer>();
  readonly #expansion = new Expansion();
  #isCancelled = false;

  constructor(
    private readonly session: Session,
    private readonly target: Pick<Target, "node" | "version">,
    private readonly store: (reply: Contents) => Promise<void>,
  ) {}

  get isEmpty(): boolean {
    return this.#active.size === 0;
  }

  get hasLeads(): boolean {
    for (const { isLead } of this.#active) if (isLead) return true;
    return false;
  }

  /** In bytes of this version. Undefined without a link. */
  get pace(): Pace | undefined {
    const { link } = this.session;
    return link && this.#expansion.applyTo(link.pace("down"));
  }

  get #awaitedBytes(): number {
    let bytes = 0;
    for (const { start, end, isLead } of this.#active) if (!isLead) bytes += end - start;
    return bytes;
  }

  overlap(from: number, to: number): boolean {
    for (const { start, end } of this.#active) if (start < to && end > from) return true;
    return false;
  }

  start(start: number, end: number, traffic: Traffic, isLead = false): void {
    const { node, version } = this.target;
    const urgency = new Urgency(traffic);
    const transfer: Transfer = { start, end, urgency, done: Promise.resolve(), isLead };
    // Guesses are asked for in the order in which they will be needed, and a program's own read passes its file's leads.
    const inTurns = !GUESSES.includes(traffic) && (isLead || this.#awaitedBytes >= MAX_READ_BYTES);
    const request = { node, version, offset: start, length: end - start, data: true, ...(inTurns && { inTurns }) };
    const read = async (link: Link): Promise<void> => {
      if (this.#isCancelled) return;
      const reply = await urgency.follow(link.call("read", request, urgency.traffic));
      this.#expansion.add(request.length, reply);
      await this.store(reply);
    };
    this.#active.add(transfer);
    transfer.done = this.session.withLink(read).finally(() => this.#active.delete(transfer));
    transfer.done.catch(ignore);
  }

  /** Waits for those of a range, and raises any that are less urgent than the waiter. */
  async ended(start: number, end: number, traffic: Traffic, isLead = false): Promise<void> {
    const needed = [...this.#active].filter((transfer) => transfer.start < end && transfer.end > start);
    for (const transfer of needed) {
      transfer.urgency.raise(this.session.link, traffic);
      transfer.isLead &&= isLead;
    }
    await Promise.all(needed.map((transfer) => transfer.done));
  }

  /** Cancels those that nobody waits for. False if there are none. */
  dropLeads(): boolean {
    const leads = [...this.#active].filter(({ isLead }) => isLead);
    for (const transfer of leads) {
      this.#active.delete(transfer);
      transfer.urgency.cancel();
    }
    return leads.length > 0;
  }

  cancel(): void {
    this.#isCancelled = true;
    for (const { urgency } of this.#active) urgency.cancel();
  }
}
