/**
 * The server's side of consistency: who caches what, who has unsent updates, and who holds locks. It keeps nothing on
 * disk. After a restart, clients tell it again.
 */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import type { Clock } from "../../platform/clock.js";
import { CLEAN, type Grant, type Mark, type PromiseKind } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { PATIENCE_MS } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { ClientService, ServerService, Usage } from "../../protocol/services.js";
import { Arrivals } from "./arrivals.js";
import { LeftLocks } from "./left-locks.js";
import { LockLoans } from "./lock-loans.js";
import { LockTable } from "./lock-table.js";
import { LockTurns } from "./lock-turns.js";
import { restoreLocks } from "./locking.js";
import { type HeldMark, MarkTable } from "./mark-table.js";
import { NameLoans } from "./name-loans.js";
import { NameTurns } from "./name-turns.js";
import { Outbox, type Pull } from "./outbox.js";
import { Promises, type Shown } from "./promises.js";
import { type Identity, type Peer, Session } from "./session.js";

export const MAX_PROMISES = 250_000;
export const MAX_MARKS = 200_000;
/** The nodes for which one absent writer is remembered. Past it their readers are called back, and ask again. */
const MAX_ABSENCES = 100_000;

export interface Refused {
  readonly marks: ReadonlySet<Mark>;
  readonly locks: ReadonlySet<Id>;
}

type Install = (isCommitted: (update: Id) => boolean, refused?: Refused) => void;

export interface ConsistencyOptions {
  readonly clock: Clock;
  /** The devices that had a session when the server last stopped. */
  readonly expected: Iterable<number>;
  /**
   * Finds which updates of `marks` are committed, and which of them and of the `locked` files the device has no right to.
   * Calls `install` before any further commit can finish.
   */
  withCommitted(device: number, marks: readonly Mark[], install: Install, locked: readonly Id[]): Promise<void>;
  /** A session has ended, because of `error` if there is one. Its connection is the caller's to close. */
  ended(session: Session, peer: Peer, error?: unknown): void;
  readonly maxPromises?: () => number;
  readonly maxMarks?: number;
}

/** What a batch of updates did, once it is on disk. */
export interface Commit {
  /** Each update that is now committed, and the nodes whose marks it answers. */
  readonly updates: readonly { readonly id: Id; readonly isStore: boolean; readonly nodes: readonly Id[] }[];
  readonly changed: ReadonlySet<Id>;
  /** Those of them in which more has changed than a directory's names. */
  readonly edited: ReadonlySet<Id>;
  readonly created: ReadonlySet<Id>;
  /** A node that a rename replaced, and the one that took its place. */
  readonly replacements: readonly (readonly [Id, Id])[];
  /** All that the reply describes. */
  readonly nodes: readonly Shown[];
  readonly gone: readonly Id[];
}

interface Member {
  readonly session: Session;
  readonly outbox: Outbox;
  /** Marks up to this sequence number come from the device's earlier sessions. */
  readonly inherited: number;
}

export class Consistency {
  readonly clock: Clock;
  readonly promises: Promises;
  readonly marks: MarkTable;
  readonly locks: LockTable;
  readonly lockLoans: LockLoans;
  readonly lockTurns: LockTurns;
  readonly nameLoans: NameLoans;
  readonly nameTurns: NameTurns;
  readonly arrivals: Arrivals;
  private readonly leftLocks: LeftLocks;
  private readonly members = new Map<number, Member>();
  /** For each device, the nodes that were shown to others without its updates. */
  private readonly absences = new Map<number, Set<Id>>();

  constructor(private readonly options: ConsistencyOptions) {
    const { clock } = options;
    this.clock = clock;
    this.promises = new Promises(
      clock,
      options.maxPromises ?? (() => MAX_PROMISES),
      (session) => this.outboxOf(session),
      ({ node, session }) => this.foreignMarks(node, session).length > 0,
    );
    this.marks = new MarkTable(options.maxMarks ?? MAX_MARKS, (node, device, namesOnly) =>
      this.callBackOthers(node, device, namesOnly),
    );
    this.locks = new LockTable(clock);
    this.leftLocks = new LeftLocks(clock, this.locks);
    this.lockLoans = new LockLoans(clock, this.locks, (session) => this.outboxOf(session));
    this.nameLoans = new NameLoans(clock, (session) => this.outboxOf(session));
    this.lockTurns = new LockTurns(clock, this.locks);
    this.nameTurns = new NameTurns(clock);
    this.arrivals = new Arrivals(clock, options.expected);
  }

  /** Starts a session, and ends the device's older one. */
  open(identity: Identity, peer: Peer): Session {
    const older = this.sessionOf(identity.device);
    if (older) this.end(older, undefined, true);
    const session = new Session(this.clock, identity, peer, (expired) => this.end(expired));
    const outbox = new Outbox(this.clock, session, peer, {
      recalled: (nodes, reply) => this.recalled(session, nodes, reply),
      pulling: (pull) => {
        const asked = this.marks.sequence;
        return (reply) => this.pulled(session, pull, asked, reply);
      },
      answered: () => {
        this.heard(session);
        session.wake();
      },
      failed: (error) => this.end(session, error),
    });
    this.members.set(session.device, { session, outbox, inherited: this.marks.sequence });
    this.arrivals.opened(session);
    return session;
  }

  /** Drops a session's promises. Its marks stay, and for a while so do the locks of one that is cut short. */
  end(session: Session, error?: unknown, isCutShort = error !== undefined): void {
    this.outboxOf(session)?.close();
    const peer = session.end();
    if (!peer) return;
    this.members.delete(session.device);
    this.arrivals.left(session);
    this.promises.release(session);
    this.locks.stopAllWaiting(session);
    if (isCutShort) this.leftLocks.keep(session);
    else this.locks.release(session);
    this.nameLoans.release(session);
    this.options.ended(session, peer, error);
  }

  goodbye(session: Session, unsent: boolean): void {
    if (!unsent) {
      session.departed = true;
      this.forgetWriter(session.device);
    }
    this.end(session);
  }

  /** No update is to be expected from the device. */
  forgetWriter(device: number): void {
    this.marks.deleteThrough(device, this.marks.sequence);
    this.endAbsence(device);
  }

  /** Tells every client of a new quota, and waits for those that are heard. */
  async announce(usage: Usage): Promise<void> {
    await Promise.all(
      [...this.members.values()].map(({ session, outbox }) => session.whileHeard(outbox.announce("usage", usage))),
    );
  }

  /** Tells a client that its user has lost a right, and breaks its promises on these nodes. Waits while it is heard. */
  async restrict(session: Session, nodes: ReadonlySet<Id>): Promise<void> {
    const outbox = this.outboxOf(session);
    if (!outbox) return;
    for (const node of nodes) this.promises.callBack(node, (holder) => holder !== session);
    const [isCalledBack, isTold] = [outbox.confirmation(nodes), outbox.announce("restricted", {})];
    await session.whileHeard(() => isTold() && (isCalledBack?.() ?? true));
  }

  sessions(): Session[] {
    return [...this.members.values()].map(({ session }) => session);
  }

  close(): void {
    for (const { session } of this.members.values()) this.end(session);
    this.arrivals.stopExpecting();
    this.leftLocks.close();
    this.promises.close();
  }

  sessionOf(device: number): Session | undefined {
    return this.members.get(device)?.session;
  }

  /** The count of callbacks and recalls, for a reply whose promises have just been granted. */
  serial(session: Session): number {
    return this.outboxOf(session)?.serial() ?? 0;
  }

  /** Any call or reply renews the lease, and ends an absence. */
  heard(session: Session): void {
    session.renew();
    if (session.caughtUp && session.isHeard) this.endAbsence(session.device);
  }

  async invalidate(session: Session, request: RequestOf<ServerService["invalidate"]>): Promise<void> {
    await session.afterInvalidations(request.number - 1);
    const locks = new Map(request.caughtUp && !session.caughtUp ? request.locks : []);
    const install: Install = (isCommitted, refused) => {
      for (const mark of request.marks) this.marks.add(session, vetted(mark, refused), request.number, isCommitted);
      for (const [node, held] of locks) if (!refused?.locks.has(node)) restoreLocks(this, session, node, held);
      if (request.caughtUp) this.catchUp(session);
    };
    try {
      await this.withCommitted(session, request.marks, install, [...locks.keys()]);
    } catch (error) {
      // Its later messages would wait for this one for ever.
      this.end(session, error);
      throw error;
    }
    session.invalidations = Math.max(session.invalidations, request.number);
    session.wake();
    if (request.strict) await this.confirm(session, new Set(request.marks.map((mark) => mark.node)));
  }

  /** Calls back those whom a commit concerns, and grants the committer's promises. It never waits. */
  committed(session: Session, commit: Commit): { serial: number; nodes: Grant[] } {
    for (const { id, isStore, nodes } of commit.updates) {
      for (const node of nodes) this.marks.committed(node, session.device, id, isStore);
    }
    for (const [replaced, successor] of commit.replacements) this.promises.inherit(replaced, successor);
    for (const node of commit.changed)
      this.promises.callBack(node, (holder) => holder === session, !commit.edited.has(node));
    for (const node of commit.gone) {
      for (const mark of this.marks.on(node)) this.marks.delete(mark);
      this.promises.forget(node, session, false);
    }
    const nodes = commit.nodes.map((shown): Grant => {
      const promise = this.promiseForCommitter(session, shown, commit.created.has(shown.attributes.id));
      return promise ? { node: shown.attributes, promise } : { node: shown.attributes };
    });
    const serial = this.serial(session);
    // A new node in a shared tree, or one that has replaced a shared file, is shared from now on.
    const successors = new Set(commit.replacements.map(([, successor]) => successor));
    for (const shown of commit.nodes) {
      const { id } = shown.attributes;
      if (shown.sharing === "shared" || (successors.has(id) && this.promises.isShared(shown, session))) {
        this.promises.recall(id);
      }
    }
    session.wake();
    return { serial, nodes };
  }

  /** Waits until every other client that is heard has answered its callbacks for these nodes, and perhaps the writer. */
  async confirm(writer: Session, nodes: ReadonlySet<Id>, writerToo = false): Promise<void> {
    const { clock } = this;
    const deadlineMs = clock.nowMs() + PATIENCE_MS;
    const waits: Promise<void>[] = [];
    for (const { session, outbox } of this.members.values()) {
      const isConfirmed = session === writer && !writerToo ? undefined : outbox.confirmation(nodes);
      // A reader's kernel can hold up a callback behind a call that in turn waits for this very writer.
      const mayBeStuck = (): boolean => session.awaited.size > 0 && clock.nowMs() >= deadlineMs;
      if (isConfirmed) waits.push(session.whileHeard(() => isConfirmed() || mayBeStuck() || writer.ended));
    }
    await Promise.all(waits);
  }

  /** Records a promise, of the kind that is due. The caller has made sure that one may be given. */
  promise(session: Session, shown: Shown): PromiseKind {
    const { id } = shown.attributes;
    const isContested =
      this.promises.recalls.has(id) || this.locks.isLocked(id) || this.foreignMarks(id, session).length > 0;
    return this.promises.grant(id, session, isContested || this.promises.isShared(shown, session) ? "shared" : "sole");
  }

  foreignMarks(node: Id, session: Session): readonly HeldMark[] {
    const marks = this.marks.on(node);
    return marks.length === 0 ? marks : marks.filter((mark) => mark.writer.device !== session.device);
  }

  /** Asks a mark's writer for its updates, unless a pull that will do is already under way. Or for those to one `name` in a directory. */
  pull(writer: Session, mark: HeldMark, contents: boolean, name?: Name): Pull | undefined {
    if (name !== undefined && mark.namesOnly) return this.outboxOf(writer)?.pull(mark.node, false, name);
    const slot = contents ? "contentsPull" : "namesPull";
    mark[slot] ??= this.outboxOf(writer)?.pull(mark.node, contents);
    return mark[slot];
  }

  /** A node has been shown without a silent device's updates. Its readers are called back when that is heard again. */
  servedWithout(device: number, node: Id): void {
    if ((this.absences.get(device)?.size ?? 0) >= MAX_ABSENCES) {
      this.clock.after(0, () => this.endAbsence(device));
    }
    this.absences.set(device, (this.absences.get(device) ?? new Set<Id>()).add(node));
    const member = this.members.get(device);
    const mark = this.marks.get(node, device);
    if (member && mark && !member.outbox.expectsReply) this.pull(member.session, mark, false);
  }

  /** A user has fixed the status of a node, or with undefined left it to the server. */
  statusChanged(session: Session, node: Id, sharing: Shown["sharing"]): void {
    if (sharing === "shared") this.promises.recall(node);
    if (sharing === "unshared") this.promises.forget(node, session, true);
  }

  private promiseForCommitter(session: Session, shown: Shown, isNew: boolean): PromiseKind | undefined {
    if (session.ended) return undefined;
    const { id } = shown.attributes;
    const holder = this.promises.privateHolder(id);
    // A device that has yet to catch up may hold a lock, which a sole holder would never ask about.
    const isTooEarly = !holder && !isNew && this.arrivals.holdUp(session) && !this.promises.isShared(shown, session);
    if ((holder && holder !== session) || isTooEarly || this.foreignMarks(id, session).length > 0) {
      this.promises.use(id, session);
      return undefined;
    }
    // Its creator has treated a new node as its own so far, whatever its status.
    return isNew && !holder ? this.promises.grant(id, session, "sole") : this.promise(session, shown);
  }

  private async recalled(
    session: Session,
    nodes: readonly Id[],
    reply: ReplyOf<ClientService["recall"]>,
  ): Promise<void> {
    await session.afterInvalidations(reply.invalidations);
    const locks = new Map(reply.locks);
    const unused = new Set(reply.unused);
    const install: Install = (isCommitted, refused) => {
      this.addReplied(session, reply, isCommitted, refused);
      for (const node of nodes) {
        const held = refused?.locks.has(node) ? undefined : locks.get(node);
        if (held && !this.promises.recalls.get(node)?.locksKnown) this.locks.set(node, session, held);
        this.promises.recalled(node, session, unused.has(node));
      }
    };
    await this.withCommitted(
      session,
      reply.marks,
      install,
      nodes.filter((node) => locks.has(node)),
    );
  }

  private async pulled(
    session: Session,
    pull: Pull,
    asked: number,
    reply: ReplyOf<ClientService["pull"]>,
  ): Promise<void> {
    await session.afterInvalidations(reply.invalidations);
    await this.withCommitted(session, reply.marks, (isCommitted, refused) => {
      const replied = new Set(reply.marks.map((mark) => mark.node));
      for (const node of pull.nodes) {
        const held = this.marks.get(node, session.device);
        if (held && held.sequence <= asked && !replied.has(node)) this.marks.delete(held);
      }
      this.addReplied(session, reply, isCommitted, refused);
    });
  }

  private addReplied(
    session: Session,
    reply: ReplyOf<ClientService["pull"]>,
    isCommitted: (update: Id) => boolean,
    refused: Refused | undefined,
  ): void {
    for (const mark of reply.marks) {
      const held = this.marks.get(mark.node, session.device);
      const isOvertaken = held?.writer === session && held.notice > reply.invalidations;
      if (!isOvertaken) this.marks.add(session, vetted(mark, refused), reply.invalidations, isCommitted);
    }
  }

  private async withCommitted(
    session: Session,
    marks: readonly Mark[],
    install: Install,
    locked: readonly Id[] = [],
  ): Promise<void> {
    if (marks.length + locked.length === 0) return install(() => false);
    const whileOpen: Install = (isCommitted, refused) => {
      if (!session.ended) install(isCommitted, refused);
    };
    await this.options.withCommitted(session.device, marks, whileOpen, locked);
  }

  private catchUp(session: Session): void {
    this.marks.deleteThrough(session.device, this.members.get(session.device)?.inherited ?? 0);
    this.leftLocks.releaseOf(session.device);
    session.caughtUp = true;
    this.arrivals.settled(session);
    this.endAbsence(session.device);
  }

  private endAbsence(device: number): void {
    for (const node of this.absences.get(device) ?? []) this.callBackOthers(node, device);
    this.absences.delete(device);
  }

  private callBackOthers(node: Id, device: number, namesOnly = false): void {
    this.promises.callBack(node, (holder) => holder.device === device, namesOnly);
  }

  private outboxOf(session: Session): Outbox | undefined {
    return session.ended ? undefined : this.members.get(session.device)?.outbox;
  }
}

function vetted(mark: Mark, refused: Refused | undefined): Mark {
  return refused?.marks.has(mark) ? { node: mark.node, upTo: CLEAN } : mark;
}
