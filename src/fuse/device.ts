import { availableParallelism } from "node:os";
import { node as native } from "koffi";
import { BufferPool } from "../platform/buffer-pool.js";
import type { Logger } from "../platform/platform.js";
import { REQUEST_BUFFER_BYTES } from "./abi.js";
import { Errno } from "./errno.js";
import { describeErrno, libc } from "./libc.js";

/** How long requests may keep the event loop from its timers and sockets, apart from the one in hand. */
const TURN_MS = 0.5;
/** A busy program's next request comes sooner than a sleeping thread can be woken, so it is worth waiting awake. */
const SPIN_MS = availableParallelism() > 1 ? 0.3 : 0;
/** After this many spins in a row that found nothing, only one wait in `SPIN_PROBE_INTERVAL` is a spin. */
const MAX_VAIN_SPINS = 4;
const SPIN_PROBE_INTERVAL = 16;

/** The session's side of the kernel connection. */
export interface Channel {
  send(reply: Buffer, length: number): void;
  /** Takes back the buffer in which a request arrived. */
  recycle(buffer: Buffer): void;
}

export interface Receiver {
  /** Resolves when the request has been served. Undefined for a message that gets no reply. */
  receive(buffer: Buffer, length: number): Promise<void> | undefined;
  /** The file system has been unmounted, or its connection aborted. */
  disconnected(): void;
}

/** Reads requests from an open `/dev/fuse` on the main thread, in short turns, and writes replies. */
export class Device implements Channel {
  private readonly system = libc();
  private readonly buffers = new BufferPool(REQUEST_BUFFER_BYTES, 8);
  private reading: { readonly poll: native.PollHandle; readonly receiver: Receiver } | undefined;
  private isOpen = true;
  private inTurn = false;
  /** The request after which the turn goes on: when it has been served, or when `watch` finds that it has to wait. */
  private inHand: Promise<void> | undefined;
  private isWatching = false;
  private turnEndsMs = 0;
  private vainSpins = 0;

  constructor(
    private readonly fd: number,
    private readonly logger: Logger,
  ) {}

  start(receiver: Receiver): void {
    // Polling also makes the descriptor non-blocking.
    this.reading = { receiver, poll: native.poll(this.fd, { readable: true }, this.onReadable) };
  }

  send(reply: Buffer, length: number): void {
    if (!this.isOpen || this.system.write(this.fd, reply, length) >= 0) return;
    const errno = this.system.errno();
    // The request is unknown to the kernel once the connection has ended.
    if (errno !== Errno.ENOENT) this.logger.error({ cause: describeErrno(errno) }, "the kernel refused a reply");
  }

  recycle(buffer: Buffer): void {
    this.buffers.give(buffer);
  }

  /** Aborts the connection, if it is still there. */
  close(): void {
    this.stopReading();
    if (this.isOpen) this.system.close(this.fd);
    this.isOpen = false;
  }

  private stopReading(): void {
    this.reading?.poll.close();
    this.reading = undefined;
  }

  /** Promises do not run after a poll callback, so the turn itself starts from an immediate. */
  private readonly onReadable = (): void => {
    if (this.inTurn) return;
    this.inTurn = true;
    setImmediate(this.beginTurn);
  };

  private readonly beginTurn = (): void => {
    this.turnEndsMs = performance.now() + TURN_MS;
    this.step();
  };

  /** A tick queued from a microtask runs after all other microtasks: by then a request is answered, or has to wait. */
  private readonly watch = (): void => process.nextTick(this.stepPastWaiting);

  private readonly stepPastWaiting = (): void => {
    this.isWatching = false;
    if (this.inHand !== undefined) this.step();
  };

  private step(): void {
    this.inHand = undefined;
    const receiver = this.reading?.receiver;
    const nowMs = performance.now();
    if (receiver === undefined || nowMs >= this.turnEndsMs) {
      this.inTurn = false;
      return;
    }
    const buffer = this.buffers.take();
    const result = this.read(buffer, nowMs);
    if (result > 0) {
      const served = receiver.receive(buffer, result) ?? SETTLED.then();
      this.inHand = served;
      void served.then(() => this.inHand === served && this.step());
      if (!this.isWatching) void SETTLED.then(this.watch);
      this.isWatching = true;
      return;
    }
    this.buffers.give(buffer);
    this.inTurn = false;
    if (result === -Errno.EAGAIN || result === -Errno.EINTR || result === -Errno.ENOENT) return;
    if (result !== -Errno.ENODEV) this.logger.error({ cause: describeErrno(-result) }, "cannot read from the kernel");
    this.stopReading();
    receiver.disconnected();
  }

  /** Returns the request's length, or a negated errno. */
  private read(buffer: Buffer, nowMs: number): number {
    const spins = this.vainSpins < MAX_VAIN_SPINS || this.vainSpins % SPIN_PROBE_INTERVAL === 0;
    const untilMs = spins ? nowMs + SPIN_MS : 0;
    for (let attempt = 0; ; attempt++) {
      const length = this.system.read(this.fd, buffer, buffer.length);
      if (length >= 0) {
        if (attempt > 0) this.vainSpins = 0;
        return length;
      }
      const errno = this.system.errno();
      if (errno !== Errno.EAGAIN) return -errno;
      if (performance.now() >= untilMs) {
        this.vainSpins++;
        return -errno;
      }
    }
  }
}

const SETTLED = Promise.resolve();
