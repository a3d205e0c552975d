/**
 * A UDP socket with Linux's segmentation and receive offloads (udp(7)): a run of datagrams costs one system call and one trip
 * through the network stack. `node:dgram` can neither ask for that nor tell where coalesced datagrams begin.
 */
import { getSystemErrorName } from "node:util";
import koffi, { node as native } from "koffi";
import { type Address, type DatagramSocket, type RunReceiver, sendEach } from "../network.js";
import { systemError } from "../system-error.js";
import { AF_INET, AF_INET6, readSocketAddress, SOCKET_ADDRESS_BYTES, writeSocketAddress } from "./socket-address.js";

const NONBLOCKING_DATAGRAMS = 2 | 0o4000 | 0o2000000;
const [SOL_SOCKET, SO_SNDBUF, SO_RCVBUF, SO_SNDBUFFORCE, SO_RCVBUFFORCE] = [1, 7, 8, 32, 33];
const [IPPROTO_IPV6, IPV6_V6ONLY] = [41, 26];
const [SOL_UDP, UDP_SEGMENT, UDP_GRO] = [17, 103, 104];
const [EIO, EAGAIN, EINVAL, EMSGSIZE] = [5, 11, 22, 90];
/** What may wait in the process while the kernel's buffer is full. */
const MAX_WAITING_SENDS = 256;
const MAX_RUN_BYTES = 64 * 1024;
/** Then the event loop gets a turn. */
const MAX_RECEIVES_PER_TURN = 32;

// One block holds a `msghdr` and all that it points to, as 64-bit Linux lays them out.
const [NAME_LENGTH_AT, VECTOR_AT, DATA_LENGTH_AT, CONTROL_LENGTH_AT] = [8, 56, 64, 40];
const [CONTROL_AT, CONTROL_BYTES, NAME_AT, DATA_AT] = [72, 24, 96, 128];

const libc = koffi.load(null);
const system: Record<"socket" | "bind" | "name" | "set" | "send" | "receive" | "close", (...all: unknown[]) => number> =
  {
    socket: libc.func("int socket(int, int, int)"),
    bind: libc.func("int bind(int, void *, uint32_t)"),
    name: libc.func("int getsockname(int, void *, void *)"),
    set: libc.func("int setsockopt(int, int, int, void *, uint32_t)"),
    send: libc.func("int sendmsg(int, void *, int)"),
    receive: libc.func("int recvmsg(int, void *, int)"),
    close: libc.func("int close(int)"),
  };

function newMessage(): Buffer {
  const block = Buffer.alloc(DATA_AT + MAX_RUN_BYTES);
  const base: bigint = koffi.address(block);
  const point = (from: number, to: number): void => void block.writeBigUInt64LE(base + BigInt(to), from);
  point(0, NAME_AT);
  point(16, VECTOR_AT);
  point(32, CONTROL_AT);
  point(VECTOR_AT, DATA_AT);
  block.writeUInt32LE(SOCKET_ADDRESS_BYTES, NAME_LENGTH_AT);
  block.writeUInt32LE(1, 24);
  block.writeUInt32LE(MAX_RUN_BYTES, DATA_LENGTH_AT);
  return block;
}

function nameIn(message: Buffer): Buffer {
  return message.subarray(NAME_AT, NAME_AT + SOCKET_ADDRESS_BYTES);
}

function setOption(fd: number, level: number, option: number, value: number): boolean {
  return system.set(fd, level, option, Int32Array.of(value), 4) === 0;
}

class OffloadSocket implements DatagramSocket {
  private readonly outgoing = newMessage();
  private readonly incoming = newMessage();
  private readonly poll: native.PollHandle;
  private receive: ((datagram: Buffer, from: Address) => void) | undefined;
  private receiveRun: RunReceiver | undefined;
  /** The addresses that were last converted. */
  private to: Address | undefined;
  private from: Address;
  private readonly fromName = Buffer.alloc(SOCKET_ADDRESS_BYTES);
  private readonly incomingName = nameIn(this.incoming);
  /** A route that has refused a run, as one does whose device computes no checksums. */
  private unsegmentedHost: string | undefined;
  private readonly waiting: Parameters<OffloadSocket["sendRun"]>[] = [];
  private isReading = false;
  private isOpen = true;

  constructor(
    private readonly fd: number,
    private readonly family: number,
    readonly address: Address,
  ) {
    this.from = address;
    this.outgoing.writeUInt32LE(18, CONTROL_AT);
    this.outgoing.writeUInt32LE(SOL_UDP, CONTROL_AT + 8);
    this.outgoing.writeUInt32LE(UDP_SEGMENT, CONTROL_AT + 12);
    this.poll = native.poll(fd, { readable: true }, this.onReadable);
  }

  send(datagram: Buffer, to: Address): void {
    this.sendRun(datagram, datagram.length, to);
  }

  sendRun(datagrams: Buffer, eachBytes: number, to: Address): void {
    const isRun = datagrams.length > eachBytes;
    const errno = this.transmit(datagrams, isRun ? eachBytes : 0, to);
    if (errno === EAGAIN && this.waiting.length < MAX_WAITING_SENDS) {
      if (this.waiting.push([Buffer.from(datagrams), eachBytes, to]) === 1) setTimeout(this.sendWaiting, 1);
    } else if (isRun && [EIO, EINVAL, EMSGSIZE].includes(errno)) {
      this.unsegmentedHost = to.host;
      sendEach(this, datagrams, eachBytes, to);
    }
  }

  onDatagram(receive: (datagram: Buffer, from: Address) => void): void {
    this.receive = receive;
  }

  onRun(receive: RunReceiver): void {
    this.receiveRun = receive;
  }

  async close(): Promise<void> {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.poll.close();
    system.close(this.fd);
  }

  /** Returns an errno, or 0. */
  private transmit(data: Buffer, eachBytes: number, to: Address): number {
    const { outgoing } = this;
    if (!this.isOpen || data.length > MAX_RUN_BYTES) return EMSGSIZE;
    if (eachBytes > 0 && to.host === this.unsegmentedHost) return EIO;
    if (this.waiting.length > 0) return EAGAIN;
    if (to.host !== this.to?.host || to.port !== this.to.port)
      this.to = writeSocketAddress(nameIn(outgoing), this.family, to) ? to : undefined;
    if (!this.to) return EINVAL;
    outgoing.set(data, DATA_AT);
    outgoing.writeUInt32LE(data.length, DATA_LENGTH_AT);
    outgoing.writeUInt32LE(eachBytes > 0 ? CONTROL_BYTES : 0, CONTROL_LENGTH_AT);
    outgoing.writeUInt16LE(eachBytes, CONTROL_AT + 16);
    return system.send(this.fd, outgoing, 0) < 0 ? koffi.errno() : 0;
  }

  private readonly sendWaiting = (): void => {
    for (const run of this.waiting.splice(0)) this.sendRun(...run);
  };

  /** Promises do not run after a poll callback, so reading starts from an immediate. */
  private readonly onReadable = (): void => {
    if (!this.isReading) setImmediate(this.read);
    this.isReading = true;
  };

  private readonly read = (): void => {
    const { incoming } = this;
    this.isReading = false;
    for (let count = 0; count < MAX_RECEIVES_PER_TURN && this.isOpen; count++) {
      incoming.writeUInt32LE(SOCKET_ADDRESS_BYTES, NAME_LENGTH_AT);
      incoming.writeUInt32LE(CONTROL_BYTES, CONTROL_LENGTH_AT);
      const length = system.receive(this.fd, incoming, 0);
      if (length < 0) return;
      const eachBytes = incoming.readUInt32LE(CONTROL_LENGTH_AT) > 0 ? incoming.readUInt32LE(CONTROL_AT + 16) : length;
      if (!this.fromName.equals(this.incomingName)) {
        this.fromName.set(this.incomingName);
        this.from = readSocketAddress(this.fromName);
      }
      this.deliver(incoming.subarray(DATA_AT, DATA_AT + length), eachBytes);
    }
  };

  private deliver(datagrams: Buffer, eachBytes: number): void {
    let rest = datagrams;
    while (rest.length > eachBytes && this.isOpen) {
      const takenBytes = this.receiveRun?.(rest, eachBytes, this.from);
      if (!takenBytes) this.receive?.(rest.subarray(0, eachBytes), this.from);
      rest = rest.subarray(takenBytes || eachBytes);
    }
    if (rest.length > 0 && this.isOpen) this.receive?.(rest, this.from);
  }
}

/** Undefined where the kernel or the processor is not one that this knows. */
export function bindOffloadSocket(address: Address, isIpv6: boolean, bufferBytes: number): DatagramSocket | undefined {
  const family = isIpv6 ? AF_INET6 : AF_INET;
  const name = Buffer.alloc(SOCKET_ADDRESS_BYTES);
  if (!["x64", "arm64"].includes(process.arch) || !writeSocketAddress(name, family, address)) return undefined;
  const fd = system.socket(family, NONBLOCKING_DATAGRAMS, 0);
  if (fd < 0) return undefined;
  if (!setOption(fd, SOL_UDP, UDP_GRO, 1)) return void system.close(fd);
  if (isIpv6) setOption(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
  // The last two pass the system's limits, for those who may.
  for (const option of [SO_RCVBUF, SO_SNDBUF, SO_RCVBUFFORCE, SO_SNDBUFFORCE])
    setOption(fd, SOL_SOCKET, option, bufferBytes);
  if (system.bind(fd, name, name.length) < 0) {
    const code = getSystemErrorName(-koffi.errno());
    system.close(fd);
    throw systemError(code, `bind ${code} ${address.host}:${address.port}`);
  }
  system.name(fd, name, Uint32Array.of(name.length));
  return new OffloadSocket(fd, family, readSocketAddress(name));
}
