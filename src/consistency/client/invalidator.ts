import type { Clock, Timer } from "../../platform/clock.js";
import { CLEAN, type DeviceLock, type Mark, UNTIL_CLEARED } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_IDS_PER_CALL } from "../../protocol/limits.js";

type HeldLocks = [Id, DeviceLock[]][];

interface Invalidation {
  readonly number: number;
  readonly marks: Mark[];
  readonly caughtUp: boolean;
  readonly locks?: HeldLocks;
  readonly strict: boolean;
}

export interface InvalidatorPorts {
  /** What the log holds for a node, if anything. */
  markOf(id: Id): Mark | undefined;
  /** Whether the server will ask before it shows the node to anyone. */
  isPrivate(id: Id): boolean;
  /** Never rejects. */
  send(invalidation: Invalidation): Promise<void>;
}

/** What has to be remembered of a mark. */
type Told = Pick<Mark, "upTo" | "namesOnly">;

/** Most files in a long log have this one. */
const TOLD_UNTIL_CLEARED: Told = { upTo: UNTIL_CLEARED };

function toldOf({ upTo, namesOnly }: Mark): Told {
  return upTo === UNTIL_CLEARED && namesOnly === undefined ? TOLD_UNTIL_CLEARED : { upTo, namesOnly };
}

function covers(told: Told, mark: Mark): boolean {
  return (
    told.namesOnly === mark.namesOnly && (told.upTo === mark.upTo || (told.upTo === UNTIL_CLEARED && !mark.unsent))
  );
}

/** Forward invalidation, for one session: keeps the server's marks in step with the log. */
export class Invalidator {
  /** The marks that the server has. */
  readonly #told = new Map<Id, Told>();
  readonly #changed = new Set<Id>();
  #count = 0;
  #timer: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly ports: InvalidatorPorts,
  ) {}

  /** The log, or the promise, of a node has changed. */
  changed(id: Id): void {
    if (!this.#told.has(id) && this.ports.isPrivate(id)) return;
    this.#changed.add(id);
    this.#timer ??= this.clock.after(0, () => this.flush());
  }

  /** An update to a node has committed, and with it the server has dropped a mark that went no further. */
  committed(id: Id, update: Id): void {
    if (this.#told.get(id)?.upTo === update) this.#told.delete(id);
    this.changed(id);
  }

  /** Sends what is due, and returns how many invalidations the session has had. */
  flush(): number {
    void this.#send(this.#due(), false);
    return this.#count;
  }

  /** Marks all that was in the log when the session began, and tells of the locks that programs held. */
  catchUp(ids: Iterable<Id>, locks: HeldLocks): void {
    for (const id of ids) this.changed(id);
    void this.#send(this.#due(), false, { locks: locks.slice(0, MAX_IDS_PER_CALL) });
  }

  /** Resolves when no reachable client can see these nodes as they were. */
  async strictly(ids: readonly Id[]): Promise<void> {
    const exposed = ids.filter((id) => !this.ports.isPrivate(id));
    if (exposed.length === 0) return;
    this.flush();
    await this.#send(this.report(exposed), true);
  }

  /** The marks of these nodes, for a message that is about to leave. */
  report(ids: readonly Id[]): Mark[] {
    const marks: Mark[] = [];
    for (const id of ids) {
      const mark = this.ports.markOf(id);
      if (mark) {
        marks.push(mark);
        this.#told.set(id, toldOf(mark));
      } else this.#told.delete(id);
    }
    return marks;
  }

  end(): void {
    this.#timer?.cancel();
    this.#changed.clear();
  }

  /** One at a time, since a session may begin with a mark for each file in a long log. */
  *#due(): Generator<Mark> {
    this.#timer?.cancel();
    this.#timer = undefined;
    for (const id of this.#changed) {
      const mark = this.ports.markOf(id);
      const told = this.#told.get(id);
      if (!mark) {
        if (this.#told.delete(id)) yield { node: id, upTo: CLEAN };
      } else if (!told || !covers(told, mark)) {
        this.#told.set(id, toldOf(mark));
        yield mark;
      }
    }
    this.#changed.clear();
  }

  #send(marks: Iterable<Mark>, strict: boolean, caughtUp?: { readonly locks: HeldLocks }): Promise<unknown> {
    const sent: Promise<void>[] = [];
    const page: Mark[] = [];
    const sendPage = (ending: Pick<Invalidation, "caughtUp" | "locks">): void => {
      sent.push(this.ports.send({ number: ++this.#count, marks: page.splice(0), strict, ...ending }));
    };
    for (const mark of marks) {
      if (page.length === MAX_IDS_PER_CALL) sendPage({ caughtUp: false });
      page.push(mark);
    }
    if (caughtUp) sendPage({ ...caughtUp, caughtUp: true });
    else if (page.length > 0) sendPage({ caughtUp: false });
    return Promise.all(sent);
  }
}
