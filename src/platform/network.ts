export interface Address {
  /** A numeric IPv4 or IPv6 address, without brackets. */
  readonly host: string;
  readonly port: number;
}

/** Authenticated encryption. A sealed text is longer than its plain one by a tag. */
export interface Cipher {
  seal(sealed: Buffer, plain: Buffer, nonce: Buffer, key: Buffer): void;
  /** Throws if it is not authentic. */
  open(plain: Buffer, sealed: Buffer, nonce: Buffer, key: Buffer): void;
}

/** Returns the length of the first datagrams if it has taken some, whose memory it may then have changed, or 0. */
export type RunReceiver = (datagrams: Buffer, eachBytes: number, from: Address) => number;

export interface DatagramSocket {
  readonly address: Address;
  /** Takes the place of the transport's own. Only a simulated network that damages nothing has one. */
  readonly standInCipher?: Cipher;
  /** Never throws: a datagram that cannot leave is lost. The caller must not change `datagram` afterwards. */
  send(datagram: Buffer, to: Address): void;
  /** As `sendEach`, where the socket has a cheaper way. */
  sendRun?(datagrams: Buffer, eachBytes: number, to: Address): void;
  /** Sets the one receiver. A datagram's memory may be used again once it has returned. */
  onDatagram(receive: (datagram: Buffer, from: Address) => void): void;
  /** Where datagrams can arrive end to end, `receive` is offered them before they are passed on one by one. */
  onRun?(receive: RunReceiver): void;
  close(): Promise<void>;
}

export interface Network {
  /** Port 0 picks a free one. Rejects with a Node-style `code`, such as `EADDRINUSE`. */
  bind(address: Address): Promise<DatagramSocket>;
  /** The numeric addresses of a host name, or of a numeric address. */
  resolve(host: string): Promise<string[]>;
}

/** Sends datagrams that lie end to end, all but the last `eachBytes` long. The caller may change them afterwards. */
export function sendEach(socket: DatagramSocket, datagrams: Buffer, eachBytes: number, to: Address): void {
  const own = Buffer.from(datagrams);
  for (let at = 0; at < own.length; at += eachBytes) socket.send(own.subarray(at, at + eachBytes), to);
}
