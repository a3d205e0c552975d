/**
 * Chooses the message for the next packet: by priority, except that a priority which has earned its minimum share goes
 * first. Within a priority, short messages go before long ones, and a message passes those several times its size.
 * Messages of like size keep their order, except that a series takes turns with others. The oldest gets a trickle, so nothing starves.
 */
import type { SendBudget } from "./flow-control.js";
import { FULL_PACKET_BYTES, PRIORITIES, SHORT_MESSAGE_BYTES, SMALL_PACKET_BYTES } from "./limits.js";
import type { OutgoingMessage } from "./outgoing-message.js";
import type { SendPolicy } from "./rpc-types.js";

const PASS_RATIO = 4;
const MAX_PASSES = 256;
/** However many single messages and new series come, a series gets this much for each byte of theirs. */
const SERIES_RATIO = 0.5;
/** The least share of a priority whose next message is a bare request, which would otherwise leave the way back idle. */
const REQUEST_SHARE = 0.1;
const TRICKLE_AFTER_BYTES = 15 * FULL_PACKET_BYTES;
const MAX_CREDIT_BYTES = 8 * FULL_PACKET_BYTES;

/** Lower is more urgent. */
export function rankOf(message: OutgoingMessage): number {
  return 2 * message.priority + (message.isShort ? 0 : 1);
}

function passes(message: OutgoingMessage, other: OutgoingMessage): boolean {
  const isInSeries = other.series !== undefined && !other.isShort;
  if (isInSeries && other.series !== message.series)
    return message.turnBytes + message.size < other.turnBytes + other.unsentBytes;
  return other.unsentBytes > Math.max(PASS_RATIO * message.size, FULL_PACKET_BYTES);
}

/** A linked list, through the messages themselves. */
class Lane {
  first: OutgoingMessage | undefined;
  last: OutgoingMessage | undefined;

  insertAfter(previous: OutgoingMessage | undefined, message: OutgoingMessage): void {
    const next = previous ? previous.next : this.first;
    this.join(previous, message);
    this.join(message, next);
  }

  remove(message: OutgoingMessage): void {
    this.join(message.previous, message.next);
    message.previous = undefined;
    message.next = undefined;
  }

  lastOf(series: number): OutgoingMessage | undefined {
    let message = this.last;
    for (let looks = MAX_PASSES; message && message.series !== series && looks > 0; looks--) message = message.previous;
    return message?.series === series ? message : undefined;
  }

  private join(left: OutgoingMessage | undefined, right: OutgoingMessage | undefined): void {
    if (left) left.next = right;
    else this.first = right;
    if (right) right.previous = left;
    else this.last = left;
  }
}

class Level {
  readonly short = new Lane();
  readonly long = new Lane();
  /** Oldest first. */
  readonly waiting = new Set<OutgoingMessage>();
  /** Those of them that flow control has admitted. */
  readonly started = new Set<OutgoingMessage>();
  creditBytes = 0;
  sinceTrickleBytes = 0;
  /** How far turns have come, in the bytes of any one series. A message's turn is when those before it in its series are sent. */
  turnBytes = 0;

  laneOf(message: OutgoingMessage): Lane {
    return message.isShort ? this.short : this.long;
  }

  takeTurn({ isFollower, turnBytes }: OutgoingMessage, bytes: number): void {
    const reachedBytes = isFollower ? turnBytes : this.turnBytes + SERIES_RATIO * bytes;
    this.turnBytes = Math.max(this.turnBytes, reachedBytes);
  }

  oldest(): OutgoingMessage | undefined {
    return this.waiting.values().next().value;
  }
}

export class Scheduler {
  /** Less urgent priorities than this get their minimum shares only. */
  yieldsTo = PRIORITIES;
  private readonly levels = new Array<Level | undefined>(PRIORITIES).fill(undefined);
  /** The levels in which something waits, most urgent first, with their priorities. */
  private busy: { readonly level: Level; readonly priority: number }[] = [];

  constructor(
    public policy: SendPolicy,
    private readonly budget: SendBudget,
  ) {}

  has(message: OutgoingMessage): boolean {
    return this.levels[message.priority]?.waiting.has(message) ?? false;
  }

  add(message: OutgoingMessage): void {
    const { series, size } = message;
    const level = this.enter(message);
    const before = series === undefined ? undefined : (level.long.lastOf(series) ?? level.short.lastOf(series));
    message.isFollower = before !== undefined;
    message.isShort = this.policy.shortFirst && size <= SHORT_MESSAGE_BYTES && !message.isFollower;
    const lane = level.laneOf(message);
    message.turnBytes = Math.max(level.turnBytes, before ? before.turnBytes + before.size : 0);
    let previous = lane.last;
    for (let count = this.policy.shortFirst ? MAX_PASSES : 0; count > 0; count--) {
      if (!previous || !passes(message, previous)) break;
      // With its own turn, a small part that passes its series would move the turns past all that it has left waiting.
      if (series !== undefined && previous.series === series) message.turnBytes = previous.turnBytes;
      previous = previous.previous;
    }
    lane.insertAfter(previous, message);
  }

  /** Puts a message with lost bytes ahead of all that started after it. */
  addForRepair(message: OutgoingMessage): void {
    const level = this.has(message) ? this.levelOf(message) : undefined;
    level?.laneOf(message).remove(message);
    const lane = (level ?? this.enter(message)).laneOf(message);
    let previous: OutgoingMessage | undefined;
    for (let other = lane.first; other?.isStarted && other.id < message.id; other = other.next) previous = other;
    lane.insertAfter(previous, message);
  }

  remove(message: OutgoingMessage): void {
    const level = this.levelOf(message);
    if (!level.waiting.delete(message)) return;
    level.started.delete(message);
    level.laneOf(message).remove(message);
    if (level.waiting.size > 0) return;
    level.creditBytes = 0;
    level.sinceTrickleBytes = 0;
    this.busy = this.busy.filter((entry) => entry.level !== level);
  }

  /** Whose turn it is. */
  next(): OutgoingMessage | undefined {
    let chosen: OutgoingMessage | undefined;
    let bestCreditBytes = FULL_PACKET_BYTES;
    for (const { level, priority } of this.busy) {
      const isOwed = level.creditBytes > bestCreditBytes;
      if ((chosen || priority > this.yieldsTo) && !isOwed) continue;
      const oldest = level.sinceTrickleBytes >= TRICKLE_AFTER_BYTES ? level.oldest() : undefined;
      const candidate = this.ifAdmitted(oldest) ?? this.headOf(level);
      if (!candidate) continue;
      chosen = candidate;
      if (isOwed) bestCreditBytes = level.creditBytes;
    }
    return chosen;
  }

  /** The first in line, whatever is owed to others. */
  mostUrgent(): OutgoingMessage | undefined {
    for (const { level, priority } of this.busy) {
      const head = priority > this.yieldsTo ? undefined : this.headOf(level);
      if (head) return head;
    }
    return undefined;
  }

  /** The least urgent priority at which something waits, or -1. */
  get lastPriority(): number {
    return this.busy.at(-1)?.priority ?? -1;
  }

  /** What arrives over a shared medium earns the waiting priorities their shares, as what leaves does. */
  onReceived(bytes: number): void {
    if (this.yieldsTo < PRIORITIES) this.earn(bytes, undefined);
  }

  onSent(message: OutgoingMessage, bytes: number): void {
    const own = this.levelOf(message);
    this.earn(bytes, own);
    if (!message.isShort) own.takeTurn(message, bytes);
    const wasTrickle = own.sinceTrickleBytes >= TRICKLE_AFTER_BYTES && own.oldest() === message;
    own.sinceTrickleBytes = wasTrickle ? 0 : own.sinceTrickleBytes + bytes;
    if (message.hasMoreToSend) own.started.add(message);
    else this.remove(message);
  }

  private earn(bytes: number, spender: Level | undefined): void {
    for (const { level, priority } of this.busy) {
      const hasRequest =
        this.yieldsTo === PRIORITIES && (level.short.first?.size ?? Number.POSITIVE_INFINITY) <= SMALL_PACKET_BYTES;
      const share = this.policy.minimumShares[priority] ?? 0;
      const earnedBytes =
        bytes * (hasRequest && share > 0 ? Math.max(share, REQUEST_SHARE) : share) - (level === spender ? bytes : 0);
      level.creditBytes = Math.max(0, Math.min(MAX_CREDIT_BYTES + bytes, level.creditBytes + earnedBytes));
    }
  }

  /** When flow control holds back a head, what has started must still finish, or the room would never come back. */
  private headOf(level: Level): OutgoingMessage | undefined {
    return (
      this.ifAdmitted(level.short.first) ?? this.ifAdmitted(level.long.first) ?? level.started.values().next().value
    );
  }

  private ifAdmitted(message: OutgoingMessage | undefined): OutgoingMessage | undefined {
    return message && (message.isStarted || this.budget.admits(message.size, message.priority)) ? message : undefined;
  }

  private levelOf({ priority }: OutgoingMessage): Level {
    this.levels[priority] ??= new Level();
    return this.levels[priority];
  }

  private enter(message: OutgoingMessage): Level {
    const level = this.levelOf(message);
    if (level.waiting.size === 0) {
      this.busy.push({ level, priority: message.priority });
      this.busy.sort((a, b) => a.priority - b.priority);
    }
    level.waiting.add(message);
    if (message.isStarted) level.started.add(message);
    return level;
  }
}
