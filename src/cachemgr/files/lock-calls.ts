import { forServer, type HeldLock, withLock } from "../../consistency/client/lock-set.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf } from "../../protocol/errors.js";
import type { DeviceLock, LockKind } from "../../protocol/grants.js";
import { type Id, isReadOnly } from "../../protocol/ids.js";
import { LEASE_MS } from "../../protocol/limits.js";
import type { Refresher } from "../names/refresher.js";
import { recent } from "../recent.js";
import type { Link, Reply } from "../session/link.js";
import { Loan } from "../session/loan.js";
import { type Condition, ignore, type Mutex } from "../waiting.js";

/** A loan is asked for anew after this long, so that the server checks the user's rights. */
export const MAX_LOAN_MS = 10_000;

export type How = "try" | "wait";
type Verdict = Pick<Reply<"lock">, "collision" | "lent">;

export interface FileLocks {
  held: HeldLock[];
  /** The server has, or may have, a set of this device's for the file. */
  onServer: boolean;
  /** Calls that need this record. */
  users: number;
  readonly changed: Condition;
  /** One call to the server at a time, since each replaces the whole set. */
  readonly calls: Mutex;
  /** Calls in line that must not be kept waiting. */
  hurried: number;
  endWait?: () => void;
  lent?: { readonly kind: LockKind; readonly loan: Loan };
}

/** The calls that keep the server's set of locks for a file in step with this client's. Each needs its turn in `calls`. */
export class LockCalls {
  readonly #refusedAtMs = recent<Id, number>(10_000);

  constructor(
    private readonly platform: Platform,
    private readonly refresher: Refresher,
    /** Has `replace` called in the next turn. */
    private readonly tellSoon: (id: Id) => void,
  ) {}

  /** Changes nothing, and so needs no turn. */
  async test(link: Link, id: Id, wanted: HeldLock): Promise<DeviceLock | undefined> {
    return (await this.#call(link, id, forServer([wanted]), "test")).collision;
  }

  /** Gives the server the set as it is. */
  async replace(link: Link, id: Id, file: FileLocks): Promise<void> {
    endLoan(file);
    const locks = forServer(file.held);
    file.onServer = true;
    const { collision } = await this.#call(link, id, locks, "try");
    if (collision) this.platform.logger.warn({ id }, "another device took a lock while this one was out of reach");
    else file.onServer = locks.length > 0 || file.held.length > 0;
  }

  /** Whether the server lets this device add a lock to its set. */
  async claim(link: Link, id: Id, file: FileLocks, wanted: HeldLock, how: How, borrow: boolean): Promise<boolean> {
    const hadLoan = file.lent !== undefined;
    endLoan(file);
    file.onServer = true;
    const locks = forServer(withLock(file.held, wanted));
    if (how === "wait" && file.hurried === 0 && !hadLoan) return this.#waitAtServer(link, id, file, locks);
    const { collision, lent } = await this.#call(link, id, locks, "try", borrow);
    const giveBack = (): void => this.tellSoon(id);
    if (lent) file.lent = { kind: lent, loan: new Loan(this.platform.clock, link, giveBack, MAX_LOAN_MS) };
    // A refusal changes nothing, so the server still counts the loan.
    if (collision && hadLoan) giveBack();
    return !collision;
  }

  /** Any other call ends a wait at the server. If one had to, the two may have crossed, and the wait counts for nothing. */
  async #waitAtServer(link: Link, id: Id, file: FileLocks, locks: DeviceLock[]): Promise<boolean> {
    let ending: Promise<unknown> | undefined;
    file.endWait = () => {
      ending ??= this.#call(link, id, forServer(file.held), "try").catch(ignore);
    };
    const { collision } = await this.#call(link, id, locks, "wait").finally(() => {
      file.endWait = undefined;
    });
    if (!ending) return !collision;
    await ending;
    this.tellSoon(id);
    return false;
  }

  /** Another device was last heard to hold a lock on the file, and its lease may not have ended. */
  isContested(id: Id): boolean {
    return this.platform.clock.nowMs() - (this.#refusedAtMs.get(id) ?? Number.NEGATIVE_INFINITY) < LEASE_MS;
  }

  async #call(link: Link, node: Id, locks: DeviceLock[], how: How | "test", borrow = false): Promise<Verdict> {
    if (isReadOnly(link.volume)) return {};
    const request = { node, locks, how, invalidations: link.invalidator.flush(), ...(borrow && { borrow }) };
    try {
      const call = link.ask("lock", request, "lock", ({ collision, grant, lent }, accept) => {
        if (grant) this.refresher.learn(grant, accept);
        if (collision) this.#refusedAtMs.set(node, this.platform.clock.nowMs());
        else if (grant) this.#refusedAtMs.delete(node);
        return { collision, lent };
      });
      return await call.reply;
    } catch (error) {
      // Nobody else can lock a file that the server does not have.
      if (codeOf(error) === "ESTALE") return {};
      throw error;
    }
  }
}

/** Takes a turn with the server, without waiting behind another program's wait. */
export async function promptly(file: FileLocks, call: () => Promise<void>): Promise<void> {
  file.hurried++;
  file.endWait?.();
  await file.calls.run(call).finally(() => file.hurried--);
}

/** Whether a loan covers the lock. Reading does not prolong one for writing, which would keep other readers waiting. */
export function useLoan({ lent }: FileLocks, { write }: HeldLock): boolean {
  if (!lent?.loan.isValid || (write && lent.kind === "read")) return false;
  if (write || lent.kind === "read") lent.loan.used();
  return true;
}

export function endLoan(file: FileLocks): void {
  file.lent?.loan.end();
  file.lent = undefined;
}
