import type { Grant } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { Consistency } from "./consistency.js";
import { needsPull } from "./mark-table.js";
import type { Pull } from "./outbox.js";
import type { Shown } from "./promises.js";
import { type Identity, type Session, throwIfAborted } from "./session.js";

/** How often one call waits for others. After that, what is still in doubt is shown without a promise. */
const MAX_ROUNDS = 4;
const SLOW_PULL_MS = 250;

export interface Interest {
  /** The client wants file contents, and not only attributes. */
  readonly contents: boolean;
  /** No writer is to change its order for this call's sake. */
  readonly glance?: boolean | undefined;
  /** The directory whose names the client wants. Of any other, the outline will do if the names are slow to come. */
  readonly directory?: Id;
  /** The only one of them that it wants. */
  readonly name?: Name | undefined;
}

type Conditions = Map<Session, (() => boolean)[]>;

/**
 * One call that shows nodes to a client. The caller reads the committed state. If `mustWait`, it lets go of that state,
 * awaits `prepare` and reads again. Otherwise it calls `grant` and `serial`, with no wait in between.
 */
export class Visit {
  private rounds = 0;
  /** Marks on these nodes are newer than a pull that this call has already waited for. */
  private readonly pulled = new Set<Id>();

  constructor(
    private readonly consistency: Consistency,
    private readonly session: Session,
    private readonly signal: AbortSignal,
    private readonly interest: Interest,
  ) {}

  mustWait(nodes: readonly Id[]): boolean {
    if (this.rounds >= MAX_ROUNDS) return false;
    return this.consistency.arrivals.holdUp(this.session) || nodes.some((node) => this.isHeldUp(node));
  }

  /** Recalls, then pulls, whatever others may have done to these nodes. */
  async prepare(nodes: readonly Id[]): Promise<void> {
    await this.recall(nodes);
    if (this.interest.glance) return;
    const conditions: Conditions = new Map();
    const { marks } = this.consistency;
    const { contents, directory, name } = this.interest;
    for (const node of nodes.filter((id) => !this.pulled.has(id))) {
      for (const mark of this.consistency.foreignMarks(node, this.session)) {
        const writer = this.consistency.sessionOf(mark.writer.device);
        if (!writer?.isHeard || !needsPull(mark, contents)) continue;
        const pull = this.consistency.pull(writer, mark, contents, node === directory ? name : undefined);
        expect(conditions, writer, () => {
          const current = marks.get(node, writer.device);
          const isSlow = node !== directory && current?.namesOnly === true && this.isSlow(pull, writer);
          const isDone = isSlow || pull?.answered === true || !current || !needsPull(current, contents);
          if (isDone) this.pulled.add(node);
          return isDone;
        });
      }
    }
    await this.waitFor(conditions);
  }

  /** Has an earlier pull of the node count for nothing. */
  pullAgain(node: Id): void {
    this.pulled.delete(node);
  }

  /** The first half of `prepare`: after it, the server knows of the marks and locks of all who are heard. */
  async recall(nodes: readonly Id[]): Promise<void> {
    this.rounds++;
    const { arrivals, promises } = this.consistency;
    if (arrivals.holdUp(this.session)) await arrivals.wait(this.session, this.signal);
    this.checkAlive();
    const conditions: Conditions = new Map();
    for (const node of nodes) {
      const holder = promises.privateHolder(node);
      if (!holder || holder === this.session) continue;
      // As a user of the node, this session keeps the holder from becoming sole again meanwhile.
      promises.use(node, this.session);
      promises.recall(node);
      const recall = promises.recalls.get(node);
      expect(conditions, holder, () => promises.recalls.get(node) !== recall);
    }
    await this.waitFor(conditions);
  }

  grant(shown: Shown): Grant {
    this.session.assertOpen();
    const { consistency, session } = this;
    const { id } = shown.attributes;
    const grant: Grant = { node: shown.attributes };
    const absent: Identity[] = [];
    let inDoubt = false;

    const holder = consistency.promises.privateHolder(id);
    if (holder && holder !== session) {
      consistency.promises.recall(id);
      if (holder.isHeard) inDoubt = true;
      else absent.push(holder);
    }
    const marks = consistency.foreignMarks(id, session);
    for (const mark of marks) {
      if (!consistency.sessionOf(mark.writer.device)?.isHeard) absent.push(mark.writer);
      else {
        inDoubt ||= needsPull(mark, this.interest.contents);
        const unsent = mark.unsent ?? mark.latest;
        if (unsent) grant.unsent = unsent;
      }
    }
    // An absent writer is pulled from when it returns.
    if (this.interest.glance && absent.length > 0) return grant;
    for (const writer of absent) {
      consistency.servedWithout(writer.device, id);
      grant.absentWriter = writer.deviceName;
    }
    const outlineHolds = !holder && absent.length === 0 && marks.every((mark) => mark.namesOnly);
    if (outlineHolds && (inDoubt || consistency.promises.prefersOutline(id, session))) {
      if (consistency.promises.grantOutline(id, session)) grant.outline = true;
    } else if (inDoubt) consistency.promises.use(id, session);
    else grant.promise = consistency.promise(session, shown);
    return grant;
  }

  serial(): number {
    return this.consistency.serial(this.session);
  }

  /** Name changes can wait behind a whole upload. */
  private isSlow(pull: Pull | undefined, writer: Session): boolean {
    if (!pull || writer.isOverdue) return false;
    return this.consistency.clock.nowMs() - pull.askedMs > SLOW_PULL_MS + 2 * writer.roundTripMs;
  }

  private isHeldUp(node: Id): boolean {
    const holder = this.consistency.promises.privateHolder(node);
    if (holder && holder !== this.session && holder.isHeard) return true;
    if (this.interest.glance || this.pulled.has(node)) return false;
    return this.consistency
      .foreignMarks(node, this.session)
      .some(
        (mark) => needsPull(mark, this.interest.contents) && this.consistency.sessionOf(mark.writer.device)?.isHeard,
      );
  }

  private async waitFor(conditions: Conditions): Promise<void> {
    if (conditions.size === 0) return;
    this.session.awaited.add(conditions);
    await Promise.all(
      [...conditions].map(([other, open]) =>
        other.whileHeard(() => {
          while (open.at(-1)?.()) open.pop();
          return open.length === 0;
        }, this.signal),
      ),
    );
    this.session.awaited.delete(conditions);
    this.checkAlive();
  }

  private checkAlive(): void {
    this.session.assertOpen();
    throwIfAborted(this.signal);
  }
}

function expect(conditions: Conditions, session: Session, condition: () => boolean): void {
  const list = conditions.get(session);
  if (list) list.push(condition);
  else conditions.set(session, [condition]);
}
