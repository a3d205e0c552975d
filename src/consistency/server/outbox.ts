import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import type { Clock, Timer } from "../../platform/clock.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_IDS_PER_CALL } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { ClientService } from "../../protocol/services.js";
import type { Peer, Session } from "./session.js";

/** Past this many open calls, further notices gather into one until a reply makes room. */
const MAX_OPEN_NOTICES = 32;
const MAX_OPEN_PULLS = 128;

export interface Pull {
  readonly nodes: Id[];
  readonly contents: boolean;
  /** The only name in the directory that is wanted. */
  readonly name?: Name;
  readonly askedMs: number;
  answered: boolean;
}

export interface OutboxEvents {
  recalled(nodes: readonly Id[], reply: ReplyOf<ClientService["recall"]>): Promise<void>;
  /** Called as a pull leaves. Returns what handles its reply. */
  pulling(pull: Pull): (reply: ReplyOf<ClientService["pull"]>) => Promise<void>;
  answered(): void;
  /** A call failed, so what the client believes is no longer known. */
  failed(error: unknown): void;
}

/** Gathers the callbacks, recalls and pulls for one session into few calls, and numbers them. */
export class Outbox {
  private count = 0;
  private callbacks: Id[] = [];
  private recalls: Id[] = [];
  private pulls: Pull[] = [];
  private readonly unanswered = new Set<readonly Id[]>();
  private openRecalls = 0;
  private openPulls = 0;
  private timer: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly session: Session,
    private readonly peer: Peer,
    private readonly events: OutboxEvents,
  ) {}

  /** Whether a reply is to come, which will show that the client is back. */
  get expectsReply(): boolean {
    return this.openRecalls + this.openPulls + this.unanswered.size + this.recalls.length + this.pulls.length > 0;
  }

  callBack(node: Id): void {
    this.callbacks.push(node);
    this.schedule();
  }

  recall(node: Id): void {
    this.recalls.push(node);
    this.schedule();
  }

  pull(node: Id, contents: boolean, name?: Name): Pull {
    let pull = this.pulls.find(
      (queued) => queued.contents === contents && queued.name === name && queued.nodes.length < MAX_IDS_PER_CALL,
    );
    if (!pull) {
      pull = { nodes: [], contents, askedMs: this.clock.nowMs(), answered: false, ...(name !== undefined && { name }) };
      this.pulls.push(pull);
    }
    pull.nodes.push(node);
    this.schedule();
    return pull;
  }

  /** The count for a reply. What has gathered is sent first, since it was decided before that reply's promises. */
  serial(): number {
    // Recalls go first: a sole promise that is called back too must still be there to be recalled.
    for (const nodes of slices(this.recalls)) this.sendRecall(nodes);
    for (const nodes of slices(this.callbacks)) this.sendCallback(nodes);
    this.recalls = [];
    this.callbacks = [];
    return this.count;
  }

  /** A test of whether the callbacks so far that name any of `nodes` have been answered. Undefined if there are none. */
  confirmation(nodes: ReadonlySet<Id>): (() => boolean) | undefined {
    if (this.callbacks.length > 0) this.serial();
    const awaited = [...this.unanswered].filter((call) => call.some((node) => nodes.has(node)));
    return awaited.length === 0 ? undefined : () => awaited.every((call) => !this.unanswered.has(call));
  }

  /** Returns a test of whether the client has answered, and `handle` has finished with that. */
  announce<Name extends "usage" | "restricted" | "returnLocks" | "askNames">(
    name: Name,
    news: RequestOf<ClientService[Name]>,
    handle?: (reply: ReplyOf<ClientService[Name]>) => Promise<void>,
  ): () => boolean {
    let isAnswered = false;
    this.follow(this.peer.call(name, news, { priority: this.session.callbackPriority }).reply.then(handle), () => {
      isAnswered = true;
    });
    return () => isAnswered;
  }

  close(): void {
    this.timer?.cancel();
  }

  private schedule(): void {
    if (this.session.ended || this.callbacks.length + this.recalls.length + this.pulls.length === 0) return;
    this.timer ??= this.clock.after(0, () => {
      this.timer = undefined;
      const hasRoom = this.unanswered.size + this.openRecalls < MAX_OPEN_NOTICES;
      // A reader waits for a recall, so slow replies to callbacks must not hold one back.
      if (hasRoom || (this.recalls.length > 0 && this.openRecalls < MAX_OPEN_NOTICES)) this.serial();
      for (const pull of this.pulls.splice(0, MAX_OPEN_PULLS - this.openPulls)) this.sendPull(pull);
    });
  }

  private sendCallback(nodes: Id[]): void {
    this.unanswered.add(nodes);
    const options = { priority: this.session.callbackPriority };
    this.follow(this.peer.call("callback", { serial: ++this.count, nodes }, options).reply, () => {
      this.unanswered.delete(nodes);
    });
  }

  private sendRecall(nodes: Id[]): void {
    this.openRecalls++;
    const { reply } = this.peer.call(
      "recall",
      { serial: ++this.count, nodes },
      { priority: this.session.pullPriority },
    );
    this.follow(
      reply.then((answer) => this.events.recalled(nodes, answer)),
      () => this.openRecalls--,
    );
  }

  private sendPull(pull: Pull): void {
    this.openPulls++;
    const handle = this.events.pulling(pull);
    const { askedMs, answered, ...request } = pull;
    this.follow(this.peer.call("pull", request, { priority: this.session.pullPriority }).reply.then(handle), () => {
      this.openPulls--;
      pull.answered = true;
    });
  }

  private follow(call: Promise<unknown>, finish: () => void): void {
    call.then(
      () => {
        finish();
        this.events.answered();
        this.schedule();
      },
      (error: unknown) => this.events.failed(error),
    );
  }
}

function* slices(nodes: readonly Id[]): Generator<Id[]> {
  for (let start = 0; start < nodes.length; start += MAX_IDS_PER_CALL)
    yield nodes.slice(start, start + MAX_IDS_PER_CALL);
}
