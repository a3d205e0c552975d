import type { Clock } from "../../platform/clock.js";
import type { PromiseKind } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import type { Session } from "./session.js";

export type Promised = PromiseKind | "outline";

/** A device's latest use of a node, and the promise that came with it, until that is broken. */
export interface Use {
  readonly node: Id;
  session: Session;
  promise: Promised | undefined;
  atMs: number;
}

interface LinkedUse extends Use {
  /** Another device's use of the same node. */
  sibling: LinkedUse | undefined;
  older: LinkedUse | undefined;
  newer: LinkedUse | undefined;
}

/** A promise counts only while its session lasts, so ending a session need not visit its promises. */
export function promiseOf(use: Use): Promised | undefined {
  return use.session.ended ? undefined : use.promise;
}

/** Uses by node and by age. The lists run through the entries themselves, since there may be very many. */
export class UseTable {
  size = 0;
  private readonly byNode = new Map<Id, LinkedUse>();
  private first: LinkedUse | undefined;
  private last: LinkedUse | undefined;

  constructor(private readonly clock: Clock) {}

  get oldest(): Use | undefined {
    return this.first;
  }

  forEach(visit: (use: Use) => void): void {
    for (let use = this.first; use; use = use.newer) visit(use);
  }

  of(node: Id): Use[] {
    const uses: Use[] = [];
    for (let use = this.byNode.get(node); use; use = use.sibling) uses.push(use);
    return uses;
  }

  find(node: Id, session: Session): Use | undefined {
    let use = this.byNode.get(node);
    while (use && use.session !== session) use = use.sibling;
    return use;
  }

  sole(node: Id): Use | undefined {
    let use = this.byNode.get(node);
    while (use && promiseOf(use) !== "sole") use = use.sibling;
    return use;
  }

  /** Records a use now. A promise of the same session stays. */
  touch(node: Id, session: Session): Use {
    const head = this.byNode.get(node);
    let use = head;
    while (use && use.session.device !== session.device) use = use.sibling;
    if (use) {
      this.unlinkByAge(use);
      if (use.session !== session) use.promise = undefined;
      use.session = session;
    } else {
      use = { node, session, promise: undefined, atMs: 0, sibling: head, older: undefined, newer: undefined };
      this.byNode.set(node, use);
      this.size++;
    }
    use.atMs = this.clock.nowMs();
    use.older = this.last;
    use.newer = undefined;
    if (this.last) this.last.newer = use;
    else this.first = use;
    this.last = use;
    return use;
  }

  /** Makes those who have used `from` count as users of `to`, with no promise. */
  inherit(from: Id, to: Id): void {
    const present = new Set(this.of(to).map((use) => use.session.device));
    for (const { session, atMs } of this.of(from)) {
      if (!present.has(session.device)) this.touch(to, session).atMs = atMs;
    }
  }

  delete(target: Use): void {
    let previous: LinkedUse | undefined;
    let use = this.byNode.get(target.node);
    while (use && use !== target) [previous, use] = [use, use.sibling];
    if (!use) return;
    if (previous) previous.sibling = use.sibling;
    else if (use.sibling) this.byNode.set(use.node, use.sibling);
    else this.byNode.delete(use.node);
    this.unlinkByAge(use);
    this.size--;
  }

  private unlinkByAge({ older, newer }: LinkedUse): void {
    if (older) older.newer = newer;
    else this.first = newer;
    if (newer) newer.older = older;
    else this.last = older;
  }
}
