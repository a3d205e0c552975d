/**
 * Bounds the memory that a receiver spends on unfinished messages.
 *
 * A message is charged in full from its first packet until it is acknowledged or cancelled. The receiver's unfinished
 * messages are always among those, so one figure from the handshake is enough, and there are no window updates to lose.
 */
import { PRIORITIES, SHORT_MESSAGE_BYTES } from "./limits.js";

const BOOKKEEPING_BYTES = 2048;
const MIN_UNIT_BYTES = 1024 * 1024;

export function chargeFor(size: number): number {
  return size + BOOKKEEPING_BYTES;
}

function unitOf(maxMessageBytes: number): number {
  return Math.max(chargeFor(maxMessageBytes), MIN_UNIT_BYTES);
}

/** The most that a correct sender ever has charged. */
export function receiveLimitBytes(maxMessageBytes: number): number {
  return 4.25 * unitOf(maxMessageBytes);
}

/** The sender's side. Half of the room is out of any one priority's reach, and some is kept for short messages. */
export class SendBudget {
  private readonly unitBytes: number;
  private readonly charged: number[] = new Array<number>(PRIORITIES).fill(0);
  private totalBytes = 0;

  constructor(peerMaxMessageBytes: number) {
    this.unitBytes = unitOf(peerMaxMessageBytes);
  }

  admits(size: number, priority: number): boolean {
    const neededBytes = chargeFor(size) - (size <= SHORT_MESSAGE_BYTES ? this.unitBytes / 4 : 0);
    return (
      (this.charged[priority] ?? 0) + neededBytes <= 2 * this.unitBytes &&
      this.totalBytes + neededBytes <= 4 * this.unitBytes
    );
  }

  charge(size: number, priority: number, sign: 1 | -1): void {
    this.charged[priority] = (this.charged[priority] ?? 0) + sign * chargeFor(size);
    this.totalBytes += sign * chargeFor(size);
  }
}
