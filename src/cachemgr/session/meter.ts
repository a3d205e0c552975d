import { type CallTimes, RpcTally } from "../../atp/index.js";
import type { Id } from "../../protocol/ids.js";
import type { StoreKind } from "../../protocol/lines.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Interruptible } from "../file-system.js";
import { Outages } from "./outages.js";

/** Sums over the answered calls that began as one kind of traffic. */
export interface CallTotals extends CallTimes {
  readonly count: number;
  readonly raised: number;
}

/** Counts and times since the client started. */
export interface Activity {
  readonly calls: Readonly<Partial<Record<Traffic, CallTotals>>>;
  /** Versions that have been committed, and their time from leaving the log's queue. */
  readonly stores: number;
  readonly storeMs: number;
  /** Times that the server has asked for unsent updates. */
  readonly pulls: number;
}

/** What a program wants of the server. */
export interface Need {
  readonly what: "attributes" | "names" | "contents" | "lock";
  readonly node: Id;
}

export interface Wait {
  readonly sinceMs: number;
  readonly caller: Interruptible | undefined;
  readonly need: Need | undefined;
}

export const NO_CALLS: CallTotals = {
  count: 0,
  raised: 0,
  requestQueuedMs: 0,
  requestSendMs: 0,
  replyWaitMs: 0,
  replySendMs: 0,
};

/** Adds up a client's activity, over all its sessions. */
export class Meter {
  /** The bytes of files that have reached the server, however few it took to say so. */
  storedBytes = 0;
  readonly rpc = new RpcTally();
  readonly outages = new Outages();
  /** Who waits for the server now. */
  readonly waits = new Set<Wait>();
  lastWaitEndMs = Number.NEGATIVE_INFINITY;
  /** The last time that a server ended a session for want of a store, and `storedBytes` then. */
  storeOutage: { server: string; store: StoreKind; atMs: number; storedBytes: number } | undefined;
  /** What the server waits for now. */
  readonly openPulls = new Set<{ readonly sinceMs: number; readonly nodes: readonly Id[] }>();
  readonly #calls: Partial<Record<Traffic, CallTotals>> = {};
  #stores = 0;
  #storeMs = 0;
  #pulls = 0;

  answered(traffic: Traffic, times: CallTimes, wasRaised: boolean): void {
    const sum = this.#calls[traffic] ?? NO_CALLS;
    this.#calls[traffic] = {
      count: sum.count + 1,
      raised: sum.raised + Number(wasRaised),
      requestQueuedMs: sum.requestQueuedMs + times.requestQueuedMs,
      requestSendMs: sum.requestSendMs + times.requestSendMs,
      replyWaitMs: sum.replyWaitMs + times.replyWaitMs,
      replySendMs: sum.replySendMs + times.replySendMs,
    };
  }

  stored(ms: number): void {
    this.#stores++;
    this.#storeMs += ms;
  }

  pulled(): void {
    this.#pulls++;
  }

  async whilePulled(nodes: readonly Id[], sinceMs: number, sending: Promise<void>): Promise<void> {
    const pull = { sinceMs, nodes };
    this.openPulls.add(pull);
    await sending.finally(() => this.openPulls.delete(pull));
  }

  read(): Activity {
    return { calls: { ...this.#calls }, stores: this.#stores, storeMs: this.#storeMs, pulls: this.#pulls };
  }
}
