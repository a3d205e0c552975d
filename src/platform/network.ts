export interface Address {
  /** A numeric IPv4 or IPv6 address, without brackets. */
  readonly host: string;
  readonly port: number;
}

export interface DatagramSocket {
  readonly address: Address;
  /** Never throws: a datagram that cannot leave is lost. The caller must not change `datagram` afterwards. */
  send(datagram: Buffer, to: Address): void;
  /** Sets the one receiver, which owns each buffer that it is given. */
  onDatagram(receive: (datagram: Buffer, from: Address) => void): void;
  close(): Promise<void>;
}

export interface Network {
  /** Port 0 picks a free one. Rejects with a Node-style `code`, such as `EADDRINUSE`. */
  bind(address: Address): Promise<DatagramSocket>;
  /** The numeric addresses of a host name, or of a numeric address. */
  resolve(host: string): Promise<string[]>;
}
