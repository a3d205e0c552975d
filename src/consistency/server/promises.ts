import type { Clock, Timer } from "../../platform/clock.js";
import type { Attributes } from "../../protocol/attributes.js";
import type { PromiseKind } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { LEASE_MS, SHARED_PROMISE_MS } from "../../protocol/limits.js";
import type { Outbox } from "./outbox.js";
import { type OutlinePorts, Outlines } from "./outlines.js";
import type { Session } from "./session.js";
import { promiseOf, type Use, UseTable } from "./use-table.js";

/** A status that a user has fixed. Without one, it follows from who has used the node lately. */
export type Sharing = "shared" | "unshared";

/** A committed node that is about to be shown. */
export interface Shown {
  readonly attributes: Attributes;
  readonly sharing?: Sharing | undefined;
}

/** A recall that has not been answered. */
export interface Recall {
  readonly holder: Session;
  /** A `lock` call has told of the holder's locks since, and may be newer than the reply. */
  locksKnown: boolean;
  /** The holder has been given a promise since, which the reply cannot speak for. */
  isRenewed: boolean;
}

/** A client starts to count a promise's time later than the server does, so callbacks go on for a little longer. */
const CALLBACK_MS = SHARED_PROMISE_MS + LEASE_MS;

/** Grants, recalls and breaks promises. */
export class Promises {
  readonly recalls = new Map<Id, Recall>();
  readonly uses: UseTable;
  private readonly outlines: Outlines;
  private shedding: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly maxUses: () => number,
    private readonly outboxOf: (session: Session) => Outbox | undefined,
    isMarked: OutlinePorts["isMarked"],
  ) {
    this.uses = new UseTable(clock);
    this.outlines = new Outlines(clock, { isMarked, break: (use) => this.break(use) });
  }

  get size(): number {
    return this.uses.size;
  }

  soleHolder(node: Id): Session | undefined {
    return this.uses.sole(node)?.session;
  }

  /** Who may have updated or locked the node without a word. */
  privateHolder(node: Id): Session | undefined {
    return this.recalls.get(node)?.holder ?? this.soleHolder(node);
  }

  /** Counts the session as a user of the node. */
  use(node: Id, session: Session): Use {
    // Shedding waits for its own turn, so that it cannot break a promise in a reply that is still being built.
    if (this.uses.size >= this.maxUses()) this.shedding ??= this.clock.after(0, () => this.shed());
    return this.uses.touch(node, session);
  }

  isShared({ attributes, sharing }: Shown, session: Session): boolean {
    if (sharing === "shared") return true;
    const sinceMs = this.clock.nowMs() - SHARED_PROMISE_MS;
    return this.uses.of(attributes.id).some((use) => {
      if (use.session.device === session.device || use.session.departed || use.atMs <= sinceMs) return false;
      return sharing !== "unshared" || promiseOf(use) !== undefined;
    });
  }

  /** Records a promise of `kind`, unless the session holds a sole one, which stays. */
  grant(node: Id, session: Session, kind: PromiseKind): PromiseKind {
    const use = this.use(node, session);
    if (use.promise === "sole") return "sole";
    if (kind === "sole") this.callBack(node, (other) => other === session);
    const recall = this.recalls.get(node);
    if (recall?.holder === session) recall.isRenewed = true;
    use.promise = kind;
    return kind;
  }

  prefersOutline(node: Id, session: Session): boolean {
    const use = this.uses.find(node, session);
    return use !== undefined && use.promise !== "shared" && this.outlines.isBetter(use);
  }

  /** Records a promise on a directory's outline, unless the session has a fuller one, whose end it has yet to hear of. */
  grantOutline(node: Id, session: Session): boolean {
    const use = this.use(node, session);
    use.promise ??= "outline";
    this.outlines.watch(use);
    return use.promise === "outline";
  }

  /** Turns a sole promise, if there is one, into a shared one. */
  recall(node: Id): void {
    const holder = this.soleHolder(node);
    if (!holder) return;
    this.uses.touch(node, holder).promise = "shared";
    this.recalls.set(node, { holder, locksKnown: false, isRenewed: false });
    this.outboxOf(holder)?.recall(node);
  }

  /** A recall has been answered. A holder that has given the node up no longer counts as its user. */
  recalled(node: Id, holder: Session, isGivenUp: boolean): void {
    const recall = this.recalls.get(node);
    this.recalls.delete(node);
    if (!isGivenUp || recall?.holder !== holder || recall.isRenewed) return;
    for (const use of this.uses.of(node)) if (use.session === holder) this.uses.delete(use);
  }

  /** Breaks the promises on a node, but with `namesOnly` not those on its outline. Their holders still count as its users. */
  callBack(node: Id, isSpared: (holder: Session) => boolean, namesOnly = false): void {
    for (const use of this.uses.of(node)) {
      if (isSpared(use.session)) continue;
      if (namesOnly) this.outlines.namesChanged(use);
      else this.outlines.edited(use);
      if (!namesOnly || use.promise !== "outline") this.break(use);
    }
  }

  /** Drops the uses of a node, with a callback to all but `informed`, whose own stays if `keep`. */
  forget(node: Id, informed: Session, keep: boolean): void {
    this.callBack(node, (holder) => holder === informed);
    for (const use of this.uses.of(node)) if (!keep || use.session !== informed) this.uses.delete(use);
  }

  inherit(from: Id, to: Id): void {
    this.uses.inherit(from, to);
  }

  release(session: Session): void {
    for (const [node, { holder }] of this.recalls) if (holder === session) this.recalls.delete(node);
  }

  close(): void {
    this.shedding?.cancel();
  }

  private break(use: Use): void {
    // A sole holder may have unsent updates and locks, which only a recall brings to light.
    if (promiseOf(use) === "sole") this.recall(use.node);
    if (promiseOf(use) && this.clock.nowMs() - use.atMs < CALLBACK_MS) this.outboxOf(use.session)?.callBack(use.node);
    use.promise = undefined;
  }

  private shed(): void {
    this.shedding = undefined;
    const target = Math.floor(this.maxUses() * 0.99);
    for (let use = this.uses.oldest; use && this.uses.size > target; use = this.uses.oldest) {
      this.break(use);
      this.uses.delete(use);
    }
  }
}
