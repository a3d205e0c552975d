/** The packets of the Noise IK handshake: a hello, and its answer or a hint. */
import Noise from "noise-handshake";
import { digestOf, KEY_BYTES, type KeyPair } from "./keys.js";
import { FORMAT_VERSION, MAX_HANDSHAKE_PAYLOAD_BYTES } from "./limits.js";
import { ID_BYTES, PacketType, PREFIX_BYTES, prefixOf } from "./packet.js";
import { TOKEN_BYTES } from "./reset.js";

const TAG_BYTES = 16;
const HELLO_HEADER_BYTES = PREFIX_BYTES + 1;
const SIZE_AT = 1 + ID_BYTES;
const TOKEN_AT = SIZE_AT + 4;
const LENGTH_AT = TOKEN_AT + TOKEN_BYTES;
const PAYLOAD_AT = LENGTH_AT + 2;
const MAX_GREETING_BYTES = PAYLOAD_AT + MAX_HANDSHAKE_PAYLOAD_BYTES;

/** A hello is padded to this, which is more than any answer. */
const HELLO_BYTES = HELLO_HEADER_BYTES + 2 * (KEY_BYTES + TAG_BYTES) + MAX_GREETING_BYTES;
export const HINT_BYTES = PREFIX_BYTES + 1 + 16;

/** What each side tells the other under encryption. */
export interface Greeting {
  readonly accept: boolean;
  /** The identifier by which the speaker wants the connection to be named. */
  readonly id: number;
  readonly maxMessageBytes: number;
  readonly resetToken: Buffer;
  readonly payload: Buffer;
}

/** What a handshake leaves behind. */
export interface Session {
  readonly localId: number;
  readonly isResponder: boolean;
  readonly peerKey: Buffer;
  readonly peer: Greeting;
  readonly sendKey: Buffer;
  readonly receiveKey: Buffer;
}

export function checkPayload(payload: Buffer): void {
  if (payload.length > MAX_HANDSHAKE_PAYLOAD_BYTES) {
    throw new RangeError(
      `a handshake payload has ${payload.length} bytes; the limit is ${MAX_HANDSHAKE_PAYLOAD_BYTES}`,
    );
  }
}

function encodeGreeting(greeting: Greeting, padded: boolean): Buffer {
  checkPayload(greeting.payload);
  const data = Buffer.alloc(padded ? MAX_GREETING_BYTES : PAYLOAD_AT + greeting.payload.length);
  data[0] = greeting.accept ? 1 : 0;
  data.writeUIntLE(greeting.id, 1, ID_BYTES);
  data.writeUInt32LE(greeting.maxMessageBytes, SIZE_AT);
  data.set(greeting.resetToken, TOKEN_AT);
  data.writeUInt16LE(greeting.payload.length, LENGTH_AT);
  data.set(greeting.payload, PAYLOAD_AT);
  return data;
}

function decodeGreeting(data: Buffer): Greeting {
  const end = PAYLOAD_AT + data.readUInt16LE(LENGTH_AT);
  if (end > data.length) throw new RangeError("the greeting ends too soon");
  return {
    accept: data[0] === 1,
    id: data.readUIntLE(1, ID_BYTES),
    maxMessageBytes: data.readUInt32LE(SIZE_AT),
    resetToken: data.subarray(TOKEN_AT, LENGTH_AT),
    payload: data.subarray(PAYLOAD_AT, end),
  };
}

function prologueOf(header: Buffer): Buffer {
  return Buffer.concat([Buffer.from("ATP"), header]);
}

export class Initiator {
  readonly hello: Buffer;
  private readonly header: Buffer;
  private noise: Noise | undefined;

  constructor(
    private readonly keys: KeyPair,
    private readonly ephemeral: KeyPair,
    private readonly peerKey: Buffer,
    private readonly greeting: Greeting,
  ) {
    this.header = Buffer.concat([prefixOf(PacketType.hello, greeting.id), Buffer.from([FORMAT_VERSION])]);
    const { noise, message } = this.start();
    this.noise = noise;
    this.hello = Buffer.concat([this.header, message]);
  }

  /** Returns nothing for a damaged or forged answer. That spoils the Noise state, so the next one rebuilds it. */
  readAnswer(datagram: Buffer): Session | undefined {
    const noise = this.noise ?? this.start().noise;
    this.noise = undefined;
    try {
      const peer = decodeGreeting(noise.recv(Buffer.from(datagram.subarray(PREFIX_BYTES))));
      this.ephemeral.secretKey.fill(0);
      const { greeting, peerKey } = this;
      return { localId: greeting.id, isResponder: false, peerKey, peer, sendKey: noise.tx, receiveKey: noise.rx };
    } catch {
      return undefined;
    }
  }

  /** The format version of a responder that could not read this very hello. One damaged on the way does not match. */
  readHint(datagram: Buffer): number | undefined {
    return datagram.subarray(PREFIX_BYTES + 1).equals(digestOf(this.hello)) ? datagram[PREFIX_BYTES] : undefined;
  }

  private start(): { noise: Noise; message: Buffer } {
    const noise = new Noise("IK", true, this.keys);
    noise.e = { publicKey: Buffer.from(this.ephemeral.publicKey), secretKey: Buffer.from(this.ephemeral.secretKey) };
    noise.initialise(prologueOf(this.header), this.peerKey);
    return { noise, message: noise.send(encodeGreeting(this.greeting, true)) };
  }
}

export interface Hello {
  readonly peerKey: Buffer;
  readonly peer: Greeting;
  /** May be called once. */
  answer(ephemeral: KeyPair, greeting: Greeting): { datagram: Buffer; session: Session };
}

/** Returns nothing if the hello is of another version or was not made for these keys. */
export function readHello(keys: KeyPair, datagram: Buffer): Hello | undefined {
  if (datagram.length !== HELLO_BYTES || datagram[PREFIX_BYTES] !== FORMAT_VERSION) return undefined;
  const noise = new Noise("IK", false, keys);
  noise.initialise(prologueOf(datagram.subarray(0, HELLO_HEADER_BYTES)));
  let peer: Greeting;
  try {
    peer = decodeGreeting(noise.recv(Buffer.from(datagram.subarray(HELLO_HEADER_BYTES))));
  } catch {
    return undefined;
  }
  const peerKey = Buffer.from(noise.rs);
  return {
    peerKey,
    peer,
    answer(ephemeral: KeyPair, greeting: Greeting): { datagram: Buffer; session: Session } {
      noise.e = ephemeral;
      const message = noise.send(encodeGreeting(greeting, false));
      return {
        datagram: Buffer.concat([prefixOf(PacketType.answer, peer.id), message]),
        session: { localId: greeting.id, isResponder: true, peerKey, peer, sendKey: noise.tx, receiveKey: noise.rx },
      };
    },
  };
}

/** Says, without proof, that a hello could not be read. */
export function hintFor(hello: Buffer): Buffer {
  const id = hello.subarray(1, PREFIX_BYTES);
  return Buffer.concat([Buffer.from([PacketType.hint]), id, Buffer.from([FORMAT_VERSION]), digestOf(hello)]);
}
