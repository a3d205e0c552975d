import type { RequestOf } from "../../atp/rpc-types.js";
import { type Clock, sleep } from "../../platform/clock.js";
import type { DeviceLock } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import type { ServerService } from "../../protocol/services.js";
import type { Consistency } from "./consistency.js";
import { type Session, throwIfAborted } from "./session.js";
import { Visit } from "./visit.js";

/** How long a waiting request is held while a silent sole holder's locks are unknown. */
const UNKNOWN_HOLD_MS = 1000;

type LockRequest = Omit<RequestOf<ServerService["lock"]>, "invalidations">;

export type LockResult =
  | { readonly kind: "refused"; readonly collision: DeviceLock }
  /** A test found no collision, or the set did not grow. */
  | { readonly kind: "clear" }
  /** The set has grown. `undo` takes it back, if the client will never hear of it. */
  | { readonly kind: "grown"; undo(): void };

/** Decides a `lock` call, up to the point where the file's contents are pulled. */
export async function changeLocks(
  consistency: Consistency,
  clock: Clock,
  session: Session,
  request: LockRequest,
  signal: AbortSignal,
): Promise<LockResult> {
  const { locks: table, lockLoans, lockTurns } = consistency;
  const { node, locks, how } = request;
  const [first] = locks;
  if (how !== "test") table.stopWaiting(node, session);
  if (!first || !table.grows(node, session, locks)) {
    if (how === "test") return { kind: "clear" };
    install(consistency, session, node, locks);
    lockTurns.changed(node, session, false);
    return { kind: "clear" };
  }
  table.checkLimit(session);
  // The queue of waiters is fair by itself.
  if (how === "wait") lockTurns.end(node, session);
  const givingWay = how === "try" ? lockTurns.giveWay(node, session, signal) : undefined;
  if (givingWay) await givingWay;
  const isAnew = table.held(node, session).length === 0;
  const result = await lockLoans.during(node, session, () => grow(consistency, clock, session, request, first, signal));
  if (result.kind === "grown" && isAnew) lockTurns.retaken(node, session);
  if (result.kind === "grown") lockTurns.changed(node, session, true);
  else if (result.kind === "refused" && how === "try") lockTurns.refused(node, session, locks);
  return result;
}

async function grow(
  consistency: Consistency,
  clock: Clock,
  session: Session,
  { node, locks, how }: LockRequest,
  first: DeviceLock,
  signal: AbortSignal,
): Promise<LockResult> {
  const table = consistency.locks;
  const visit = new Visit(consistency, session, signal, { contents: false });
  const isUnknown = (): boolean => (consistency.promises.privateHolder(node) ?? session) !== session;
  do await visit.recall([node]);
  while ((isUnknown() || consistency.arrivals.holdUp(session)) && visit.mustWait([node]));
  const returned = consistency.lockLoans.takeBack(node, session, locks, signal);
  if (returned) await returned;
  if (isUnknown()) {
    // A silent sole holder may have locked the file without a word, and can rely on that until its lease ends.
    if (how === "wait") await sleep(clock, UNKNOWN_HOLD_MS);
    return { kind: "refused", collision: { space: first.space, start: 0, end: Number.MAX_SAFE_INTEGER, write: true } };
  }

  session.assertOpen();
  throwIfAborted(signal);
  const before = table.held(node, session);
  const collision = table.collision(node, session, locks);
  if (collision) {
    if (how !== "wait" || !(await table.wait(node, session, locks, signal))) return { kind: "refused", collision };
  } else if (how === "test") return { kind: "clear" };
  else install(consistency, session, node, locks);

  const undo = (): void => {
    const isCurrent = table.held(node, session) === locks;
    if (isCurrent && !table.collision(node, session, before)) table.set(node, session, before);
  };
  return { kind: "grown", undo };
}

/** Gives a new session the locks that its programs hold, unless another device may have taken one since. */
export function restoreLocks(consistency: Consistency, session: Session, node: Id, locks: readonly DeviceLock[]): void {
  const { locks: table, promises } = consistency;
  const isFree = (promises.privateHolder(node) ?? session) === session && !table.collision(node, session, locks);
  if (isFree && table.hasRoom(session)) install(consistency, session, node, locks);
}

/** A file with locks on the server is never sole, so that its holder cannot release them without a word. */
function install(consistency: Consistency, session: Session, node: Id, locks: readonly DeviceLock[]): void {
  if (locks.length > 0) consistency.promises.recall(node);
  const recall = consistency.promises.recalls.get(node);
  if (recall?.holder === session) recall.locksKnown = true;
  consistency.locks.set(node, session, locks);
}
