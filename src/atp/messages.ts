/** The message API of a connection. */

export interface Message {
  readonly data: Buffer;
  /** The most urgent priority at which any of it travelled. */
  readonly priority: number;
  /** From its first packet to its last. */
  readonly receivingMs: number;
}

/** After any outcome but `delivered` and `refused`, the message may or may not have arrived. Never a part of it. */
export type SendOutcome = "delivered" | "cancelled" | "refused" | "timed-out" | "closed";

export interface SendOptions {
  readonly priority: number;
  /** Messages with the same number are parts of one transfer, which takes turns with others of its priority. */
  readonly series?: number | undefined;
  /** Cancels the message if it has not been acknowledged by then. */
  readonly timeoutMs?: number;
  /** Called once, and never from within `send`. */
  readonly onDone?: (outcome: SendOutcome) => void;
}

/** A message on its way, as either end may steer it. Both methods do nothing once it is finished. */
export interface Transfer {
  readonly size: number;
  readonly priority: number;
  /** A less urgent priority is ignored. */
  raise(priority: number): void;
  cancel(): void;
}

export interface OutgoingTransfer extends Transfer {
  /** When its first byte left, and its last, not counting repairs. */
  readonly firstSentMs: number;
  readonly lastSentMs: number;
}

export class TransportError extends Error {
  override readonly name = "TransportError";

  constructor(
    readonly code: "EMSGSIZE" | "ENOBUFS" | "ECONNRESET" | "ETIMEDOUT",
    message: string,
  ) {
    super(message);
  }
}
