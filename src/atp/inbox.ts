import type { Clock, Timer } from "../platform/clock.js";
import { chargeFor } from "./flow-control.js";
import { type Message, TransportError } from "./messages.js";

const MAX_HELD_BYTES = 16 * 1024 * 1024;

interface Waiter {
  readonly resolve: (message: Message) => void;
  readonly reject: (error: Error) => void;
  timer?: Timer;
}

/** Hands whole messages to a listener or to `receive`, and holds those that nobody has asked for yet. */
export class Inbox {
  private listener: ((message: Message) => void) | undefined;
  private readonly waiters = new Set<Waiter>();
  private readonly held: Message[] = [];
  private heldBytes = 0;
  private isClosed = false;

  constructor(private readonly clock: Clock) {}

  /** While it is, data is not acknowledged, and so the sender waits. */
  get isFull(): boolean {
    return this.heldBytes >= MAX_HELD_BYTES;
  }

  deliver(message: Message): void {
    const waiter = this.waiters.size > 0 ? this.waiters.values().next().value : undefined;
    if (waiter) this.dismiss(waiter).resolve(message);
    else if (this.listener) this.listener(message);
    else {
      this.held.push(message);
      this.heldBytes += chargeFor(message.data.length);
    }
  }

  listen(listener: (message: Message) => void): void {
    this.listener = listener;
    if (this.held.length === 0) return;
    // Not at once: the listener's owner may still be in its constructor.
    queueMicrotask(() => {
      for (let message = this.take(); message; message = this.take()) listener(message);
    });
  }

  receive(timeoutMs: number | undefined): Promise<Message> {
    return new Promise((resolve, reject) => {
      const message = this.take();
      if (message) return resolve(message);
      if (this.isClosed) return reject(closedError());
      const waiter: Waiter = { resolve, reject };
      this.waiters.add(waiter);
      if (timeoutMs === undefined) return;
      waiter.timer = this.clock.after(timeoutMs, () =>
        this.dismiss(waiter).reject(new TransportError("ETIMEDOUT", `no message came in ${timeoutMs} ms`)),
      );
    });
  }

  close(): void {
    this.isClosed = true;
    for (const waiter of this.waiters) this.dismiss(waiter).reject(closedError());
  }

  private take(): Message | undefined {
    const message = this.held.shift();
    if (message) this.heldBytes -= chargeFor(message.data.length);
    return message;
  }

  private dismiss(waiter: Waiter): Waiter {
    this.waiters.delete(waiter);
    waiter.timer?.cancel();
    return waiter;
  }
}

export function closedError(): TransportError {
  return new TransportError("ECONNRESET", "the connection is closed");
}
