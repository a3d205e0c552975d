import type { Clock } from "../../platform/clock.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_LOANS_PER_CALL } from "../../protocol/limits.js";
import { type Entry, nodeLeftAt, type Place } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { Link } from "../session/link.js";
import { idleLimitMs, Loan } from "../session/loan.js";
import type { Sessions } from "../session/sessions.js";
import { ignore } from "../waiting.js";
import type { Writeback } from "../writeback/writeback.js";
import { neighboursOf } from "./neighbours.js";
import type { Resolver } from "./resolver.js";
import type { View } from "./view.js";

/** The server does not wait long for a borrower that it cannot hear, so one whose link may be down does not rely on a loan. */
const MAX_SILENCE_MS = 1000;
/** A run that has waited in so many other directories, as git and `tar` do, also borrows those around it. */
const DIRECTORIES_BEFORE = 2;
/** With less, a wait costs no more than looking for them. */
const MIN_ROUND_TRIP_MS = 5;
/** Those may stay unused while the others are at work, and each would cost a colleague a question. */
const MAX_AROUND_MS = 10_000;

/** From when it is asked for until the server has it back, so that a session never has two calls about one directory open. */
interface Borrowing {
  readonly link: Link;
  /** While it may be used. Directories that were borrowed together have the same. */
  loan?: Loan | undefined;
  /** A colleague wants a name in the directory. */
  isWanted: boolean;
  /** It was borrowed with another, and has not been used. */
  isSpare: boolean;
}

export interface NameLoanParts {
  readonly clock: Clock;
  readonly sessions: Sessions;
  readonly log: Log;
  readonly view: View;
  readonly resolver: Resolver;
  readonly writeback: Writeback;
  isContested(directory: Id): boolean;
}

/** The shared directories in which a run of exclusive creates need not wait for the server, since it asks here first. */
export class NameLoans {
  readonly #directories = new Map<Id, Borrowing>();
  #lastCreateMs = Number.NEGATIVE_INFINITY;
  /** The last few directories in which this run has waited. */
  #waitedIn: Id[] = [];
  #modestUntilMs = 0;

  constructor(private readonly parts: NameLoanParts) {}

  /** Whether a name that the view has as vacant can be taken without asking. */
  covers([directory, name]: Place): boolean {
    const borrowing = this.#directories.get(directory);
    if (!borrowing?.loan?.isValid) return false;
    const { link, loan } = borrowing;
    borrowing.isSpare = false;
    loan.used();
    this.#lastCreateMs = this.parts.clock.nowMs();
    return link.connection.silentForMs() < MAX_SILENCE_MS && this.parts.resolver.nameValidMs(directory, name) > 0;
  }

  /** Runs a create that waits for the server. If it follows another closely, the directory is borrowed meanwhile. */
  async beside(directory: Id, asking: () => Promise<void>): Promise<void> {
    const { clock, sessions } = this.parts;
    const { link, isSilent } = sessions.of(directory);
    const isInRun = link && clock.nowMs() - this.#lastCreateMs < idleLimitMs(link);
    const earlier = isInRun ? this.#waitedIn.filter((id) => id !== directory) : [];
    const hasMoved = this.#waitedIn.at(-1) !== directory;
    this.#waitedIn = [...earlier.slice(-DIRECTORIES_BEFORE), directory];
    if (isInRun && !isSilent && !this.#has(link, directory))
      void this.#borrow(link, [directory, ...(hasMoved ? this.#around(link, directory, earlier) : [])]);
    await asking().finally(() => {
      this.#lastCreateMs = clock.nowMs();
    });
  }

  /** A colleague wants a name, which ends the use of the loan. Returns whether an update in the log puts something there. */
  yield([directory, name]: Place): boolean {
    const borrowing = this.#directories.get(directory);
    if (borrowing) borrowing.isWanted = true;
    if (borrowing?.isSpare) this.#returnSpares(borrowing.link);
    else if (borrowing?.loan) void this.#giveBack(borrowing.link, new Map([[directory, borrowing]]));
    const entries = this.parts.log.ofName(directory, name);
    return entries.some(({ refusal, record }) => !refusal && nodeLeftAt(record.update, directory, name) !== NONE);
  }

  close(): void {
    for (const { loan } of this.#directories.values()) loan?.end();
    this.#directories.clear();
  }

  /** A colleague is at work nearby, and would have to ask in each. */
  #returnSpares(link: Link): void {
    const spares = [...this.#directories].filter(([, other]) => other.link === link && other.isSpare);
    for (const [, spare] of spares) spare.isWanted = true;
    this.#modestUntilMs = this.parts.clock.nowMs() + MAX_AROUND_MS;
    void this.#giveBack(link, new Map(spares.filter(([, { loan }]) => loan)));
  }

  #has(link: Link, directory: Id): boolean {
    return this.#directories.get(directory)?.link === link;
  }

  /** They leave room, within the server's limit, for the directories that programs are really in. */
  #around(link: Link, directory: Id, earlier: readonly Id[]): Id[] {
    const { clock, view, isContested } = this.parts;
    const found: Id[] = [];
    if (clock.nowMs() < this.#modestUntilMs) return found;
    if (earlier.length < DIRECTORIES_BEFORE || link.connection.stats().minRoundTripMs < MIN_ROUND_TRIP_MS) return found;
    for (const id of neighboursOf(view, directory, earlier)) {
      if (found.length + this.#directories.size >= MAX_LOANS_PER_CALL) break;
      if (view.volumeOf(id) === link.volume && !this.#has(link, id) && isContested(id)) found.push(id);
    }
    return found;
  }

  /** A server that predates loans refuses the call, and one that predates `others` lends only the first. */
  async #borrow(link: Link, wanted: readonly [Id, ...Id[]]): Promise<void> {
    const [directory, ...others] = wanted;
    const borrowings = new Map(
      wanted.map((id): [Id, Borrowing] => [id, { link, isWanted: false, isSpare: id !== directory }]),
    );
    for (const [id, borrowing] of borrowings) this.#directories.set(id, borrowing);
    const call = link.ask("borrowNames", requestFor(directory, others), "lock", ({ lent, alsoLent = [] }) =>
      lent ? [directory, ...alsoLent] : alsoLent,
    );
    const lent = new Set(await call.reply.catch(() => []));
    const giveBack = (): void => void this.#giveBack(link, new Map([...borrowings].filter(([, { loan }]) => loan)));
    const loan =
      lent.size > 0 ? new Loan(this.parts.clock, link, giveBack, lent.size > 1 ? MAX_AROUND_MS : undefined) : undefined;
    for (const [id, borrowing] of borrowings)
      if (lent.has(id)) borrowing.loan = loan;
      else this.#forget(id, borrowing);
    void this.#giveBack(link, new Map([...borrowings].filter(([, { loan, isWanted }]) => loan && isWanted)));
  }

  /** The server must go on asking until it has all the names that were taken. */
  async #giveBack(link: Link, borrowings: ReadonlyMap<Id, Borrowing>): Promise<void> {
    const { log, writeback } = this.parts;
    const [directory, ...others] = borrowings.keys();
    if (directory === undefined) return;
    for (const borrowing of borrowings.values()) borrowing.loan = undefined;
    const isMade = (entry: Entry): boolean => entry.urgent && entry.record.update.kind === "create";
    const made = (): Entry[] => [directory, ...others].flatMap((id) => log.touching(id).filter(isMade));
    await writeback.drained(() => (link.isOpen ? made() : []));
    if (link.isOpen) {
      const request = { ...requestFor(directory, others), invalidations: link.invalidator.flush() };
      await link.call("returnNames", request, "lock").reply.catch(ignore);
    }
    for (const [id, borrowing] of borrowings) this.#forget(id, borrowing);
  }

  #forget(directory: Id, borrowing: Borrowing): void {
    if (this.#directories.get(directory) === borrowing) this.#directories.delete(directory);
  }
}

function requestFor(directory: Id, others: Id[]): { directory: Id; others?: Id[] } {
  return others.length > 0 ? { directory, others } : { directory };
}
