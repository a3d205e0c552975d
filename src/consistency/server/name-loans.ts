/**
 * A device that makes one exclusive create after another in a shared directory, as `cp` does, may borrow the directory's names
 * and stop waiting for the server. Before another device's exclusive create is applied there, the borrower is asked whether it
 * has taken the name. It answers from its log: to wait for its commits instead could deadlock two borrowers.
 */
import type { Clock } from "../../platform/clock.js";
import type { Id } from "../../protocol/ids.js";
import type { CreateUpdate } from "../../protocol/updates.js";
import type { Outbox } from "./outbox.js";
import { Rivalry } from "./rivalry.js";
import type { Session } from "./session.js";

export const MAX_LOANS_PER_SESSION = 1000;
/** The longest that a borrower can hold up another device's commits, even while it is heard. Then it loses the loan. */
export const ANSWER_LIMIT_MS = 15_000;

export class NameLoans {
  private readonly borrowers = new Map<Id, Session>();
  private readonly loans = new Map<Session, Set<Id>>();
  /** For each batch that is being applied, the directories of its exclusive creates. */
  private readonly claims = new Set<{ readonly session: Session; readonly directories: ReadonlySet<Id> }>();
  private readonly rivalry: Rivalry;

  constructor(
    private readonly clock: Clock,
    private readonly outboxOf: (session: Session) => Outbox | undefined,
  ) {
    this.rivalry = new Rivalry(clock);
  }

  /** Returns whether the session now has the loan. */
  lend(directory: Id, session: Session): boolean {
    const loans = this.loans.get(session) ?? new Set<Id>();
    if (session.ended || loans.size >= MAX_LOANS_PER_SESSION || this.borrowers.has(directory)) return false;
    if (this.rivalry.hasRival(directory, session)) return false;
    for (const claim of this.claims) if (claim.session !== session && claim.directories.has(directory)) return false;
    this.borrowers.set(directory, session);
    this.loans.set(session, loans.add(directory));
    return true;
  }

  end(directory: Id, session: Session): void {
    if (this.loans.get(session)?.delete(directory)) this.borrowers.delete(directory);
  }

  release(session: Session): void {
    for (const directory of this.loans.get(session) ?? []) this.borrowers.delete(directory);
    this.loans.delete(session);
  }

  /** Keeps the directories of exclusive creates from being lent to others, until the function that it returns is called. */
  claim(session: Session, creates: readonly CreateUpdate[]): () => void {
    const claim = { session, directories: new Set(creates.map(({ directory }) => directory)) };
    this.claims.add(claim);
    return () => void this.claims.delete(claim);
  }

  /** Those of the creates whose names a borrower has taken. One that is silent is offline, and is not waited for. */
  async taken(session: Session, creates: readonly CreateUpdate[]): Promise<Set<Id>> {
    const questions = new Map<Session, CreateUpdate[]>();
    for (const create of creates) {
      const borrower = this.borrowers.get(create.directory);
      if (!borrower || borrower === session) continue;
      // A lock file that comes and goes on loan would otherwise be taken whenever a colleague asks for it.
      this.rivalry.note(create.directory, session);
      if (!borrower.isHeard) continue;
      if (!questions.get(borrower)?.push(create)) questions.set(borrower, [create]);
    }
    const answers = await Promise.all([...questions].map(([borrower, asked]) => this.ask(borrower, asked)));
    return new Set(answers.flat());
  }

  private async ask(borrower: Session, creates: readonly CreateUpdate[]): Promise<Id[]> {
    let taken: Id[] | undefined;
    const places = creates.map(({ directory, name }): [Id, string] => [directory, name]);
    this.outboxOf(borrower)?.announce("askNames", { places }, async ({ invalidations, areTaken }) => {
      // A lock file may have guarded other files, whose changes the next holder must hear of.
      await borrower.afterInvalidations(invalidations);
      taken = creates.filter((_, index) => areTaken[index]).map(({ id }) => id);
    });
    const deadlineMs = this.clock.nowMs() + ANSWER_LIMIT_MS;
    await borrower.whileHeard(() => taken !== undefined || this.clock.nowMs() >= deadlineMs);
    if (!taken && borrower.isHeard) for (const { directory } of creates) this.end(directory, borrower);
    return taken ?? [];
  }
}
