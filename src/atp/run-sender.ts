import { type Address, type DatagramSocket, sendEach } from "../platform/network.js";
import { MAX_DATAGRAM_BYTES, MAX_TRAIN_CARS } from "./limits.js";

/** Gathers the datagrams of one burst, so that a socket with offload sends the full ones in one call. */
export class RunSender {
  private run: Buffer | undefined;
  private runBytes = 0;
  private to: Address | undefined;

  constructor(private readonly socket: DatagramSocket) {}

  /** One datagram, or a train's cars end to end. A full datagram may wait for `flush`. */
  send(datagrams: Buffer, to: Address): void {
    const { socket } = this;
    const isTrain = datagrams.length > MAX_DATAGRAM_BYTES;
    const isFull = datagrams.length === MAX_DATAGRAM_BYTES;
    if (isTrain || to !== this.to) this.flush();
    if (isTrain && socket.sendRun) socket.sendRun(datagrams, MAX_DATAGRAM_BYTES, to);
    else if (isTrain) sendEach(socket, datagrams, MAX_DATAGRAM_BYTES, to);
    else if (!socket.sendRun || (!isFull && this.runBytes === 0)) socket.send(datagrams, to);
    else {
      this.run ??= Buffer.alloc(MAX_TRAIN_CARS * MAX_DATAGRAM_BYTES);
      this.run.set(datagrams, this.runBytes);
      this.runBytes += datagrams.length;
      this.to = to;
      if (!isFull || this.runBytes === this.run.length) this.flush();
    }
  }

  flush(): void {
    if (this.run && this.to) this.socket.sendRun?.(this.run.subarray(0, this.runBytes), MAX_DATAGRAM_BYTES, this.to);
    this.runBytes = 0;
    this.to = undefined;
  }
}
