import type { Clock } from "../../platform/clock.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { type Entry, nodeLeftAt, type Place } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { Link } from "../session/link.js";
import { idleLimitMs, Loan } from "../session/loan.js";
import type { Sessions } from "../session/sessions.js";
import { ignore } from "../waiting.js";
import type { Writeback } from "../writeback/writeback.js";
import type { Resolver } from "./resolver.js";

/** The server does not wait long for a borrower that it cannot hear, so one whose link may be down does not rely on a loan. */
const MAX_SILENCE_MS = 1000;

/** From when it is asked for until the server has it back, so that a session never has two calls about one directory open. */
interface Borrowing {
  readonly link: Link;
  /** While it may be used. */
  loan?: Loan | undefined;
  /** A colleague wants a name in the directory. */
  isWanted: boolean;
}

export interface NameLoanParts {
  readonly clock: Clock;
  readonly sessions: Sessions;
  readonly log: Log;
  readonly resolver: Resolver;
  readonly writeback: Writeback;
}

/** The shared directories in which a run of exclusive creates need not wait for the server, since it asks here first. */
export class NameLoans {
  readonly #directories = new Map<Id, Borrowing>();
  #lastCreateMs = Number.NEGATIVE_INFINITY;

  constructor(private readonly parts: NameLoanParts) {}

  /** Whether a name that the view has as vacant can be taken without asking. */
  covers([directory, name]: Place): boolean {
    const { link, loan } = this.#directories.get(directory) ?? {};
    if (!link || !loan?.isValid) return false;
    loan.used();
    this.#lastCreateMs = this.parts.clock.nowMs();
    return link.connection.silentForMs() < MAX_SILENCE_MS && this.parts.resolver.nameValidMs(directory, name) > 0;
  }

  /** Runs a create that waits for the server. If it follows another closely, the directory is borrowed meanwhile. */
  async beside(directory: Id, asking: () => Promise<void>): Promise<void> {
    const { clock, sessions } = this.parts;
    const { link, isSilent } = sessions.of(directory);
    const isInRun = link && clock.nowMs() - this.#lastCreateMs < idleLimitMs(link);
    if (isInRun && !isSilent && this.#directories.get(directory)?.link !== link) void this.#borrow(link, directory);
    await asking().finally(() => {
      this.#lastCreateMs = clock.nowMs();
    });
  }

  /** A colleague wants a name, which ends the use of the loan. Returns whether an update in the log puts something there. */
  yield([directory, name]: Place): boolean {
    const borrowing = this.#directories.get(directory);
    if (borrowing) borrowing.isWanted = true;
    if (borrowing?.loan) void this.#giveBack(directory, borrowing);
    const entries = this.parts.log.ofName(directory, name);
    return entries.some(({ refusal, record }) => !refusal && nodeLeftAt(record.update, directory, name) !== NONE);
  }

  close(): void {
    for (const { loan } of this.#directories.values()) loan?.end();
    this.#directories.clear();
  }

  /** A server that predates loans refuses the call. */
  async #borrow(link: Link, directory: Id): Promise<void> {
    const borrowing: Borrowing = { link, isWanted: false };
    this.#directories.get(directory)?.loan?.end();
    this.#directories.set(directory, borrowing);
    const isLent = await link.ask("borrowNames", { directory }, "lock", ({ lent }) => lent).reply.catch(() => false);
    const giveBack = (): void => void this.#giveBack(directory, borrowing);
    if (!isLent) this.#forget(directory, borrowing);
    else if (borrowing.isWanted) giveBack();
    else borrowing.loan = new Loan(this.parts.clock, link, giveBack);
  }

  /** The server must go on asking until it has all the names that were taken. */
  async #giveBack(directory: Id, borrowing: Borrowing): Promise<void> {
    const { log, writeback } = this.parts;
    const { link } = borrowing;
    borrowing.loan?.end();
    borrowing.loan = undefined;
    const isMade = (entry: Entry): boolean => entry.urgent && entry.record.update.kind === "create";
    await writeback.drained(() => (link.isOpen ? log.touching(directory).filter(isMade) : []));
    if (link.isOpen)
      await link
        .call("returnNames", { directory, invalidations: link.invalidator.flush() }, "lock")
        .reply.catch(ignore);
    this.#forget(directory, borrowing);
  }

  #forget(directory: Id, borrowing: Borrowing): void {
    if (this.#directories.get(directory) === borrowing) this.#directories.delete(directory);
  }
}
