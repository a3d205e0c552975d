import sodium from "sodium-native";
import type { Cipher } from "../platform/network.js";
import { bulkCipher, MIN_BULK_BYTES, TAG_BYTES } from "./bulk-cipher.js";
import { MAX_DATAGRAM_BYTES, MAX_TRAIN_CARS } from "./limits.js";

/** The first byte of a datagram. A connection identifier always follows it. */
export const PacketType = {
  hello: 1,
  answer: 2,
  hint: 3,
  reset: 4,
  sealed: 5,
  /** Sealed, and to be acknowledged without delay. */
  sealedAckNow: 6,
  /** One datagram of a longer packet, of either kind. */
  car: 7,
  carAckNow: 8,
} as const;

export const ID_BYTES = 6;
export const PREFIX_BYTES = 1 + ID_BYTES;
const NUMBER_BYTES = 5;
export const HEADER_BYTES = PREFIX_BYTES + NUMBER_BYTES;
export const SEAL_BYTES = HEADER_BYTES + TAG_BYTES;
export const MAX_PLAIN_BYTES = MAX_DATAGRAM_BYTES - SEAL_BYTES;
export const MAX_PACKET_NUMBER = 2 ** (8 * NUMBER_BYTES) - 1;

const SLAB_BYTES = 64 * 1024;
const MAX_PACKET_BYTES = MAX_TRAIN_CARS * MAX_DATAGRAM_BYTES;

export function prefixOf(type: number, id: number): Buffer {
  const prefix = Buffer.alloc(PREFIX_BYTES, type);
  prefix.writeUIntLE(id, 1, ID_BYTES);
  return prefix;
}

export function connectionIdOf(datagram: Buffer): number {
  return datagram.readUIntLE(1, ID_BYTES);
}

export function packetNumberOf(datagram: Buffer): number {
  return datagram.readUIntLE(PREFIX_BYTES, NUMBER_BYTES);
}

export function asksForAck(packet: Buffer): boolean {
  return packet[0] === PacketType.sealedAckNow || packet[0] === PacketType.carAckNow;
}

/** A buffer that is used again for every packet, with a view ready for each length that fits a datagram. */
class Scratch {
  readonly buffer = Buffer.allocUnsafeSlow(MAX_PACKET_BYTES);
  private readonly views = new Array<Buffer | undefined>(MAX_PLAIN_BYTES + 1);

  first(length: number): Buffer {
    if (length > MAX_PLAIN_BYTES) return this.buffer.subarray(0, length);
    this.views[length] ??= this.buffer.subarray(0, length);
    return this.views[length];
  }
}

const CHACHA20_POLY1305: Cipher = {
  seal(sealed: Buffer, plain: Buffer, nonce: Buffer, key: Buffer): void {
    const bulk = plain.length >= MIN_BULK_BYTES && bulkCipher();
    if (bulk) bulk.seal(sealed, plain, nonce, key);
    else sodium.crypto_aead_chacha20poly1305_ietf_encrypt(sealed, plain, null, null, nonce, key);
  },
  open(plain: Buffer, sealed: Buffer, nonce: Buffer, key: Buffer): void {
    const bulk = plain.length >= MIN_BULK_BYTES && bulkCipher();
    if (bulk) bulk.open(plain, sealed, nonce, key);
    else sodium.crypto_aead_chacha20poly1305_ietf_decrypt(plain, null, sealed, null, nonce, key);
  },
};

/**
 * Seals and opens one endpoint's packets. The twelve header bytes are the nonce: the packet number makes it unique under a
 * key, and a changed header fails the tag.
 */
export class PacketCipher {
  private readonly outgoing = new Scratch();
  private readonly incoming = new Scratch();
  private readonly nonce = Buffer.alloc(HEADER_BYTES);
  private slab = Buffer.alloc(0);
  private slabUsed = 0;
  private longPacket: Buffer | undefined;

  constructor(private readonly cipher: Cipher = CHACHA20_POLY1305) {}

  /** Where the frames of the next packet are written. */
  get draft(): Buffer {
    return this.outgoing.buffer;
  }

  /** Seals the first `length` bytes of the draft. A packet that is longer than a datagram lasts until the next call. */
  seal(key: Buffer, type: number, id: number, number: number, length: number): Buffer {
    const packet = this.allocate(SEAL_BYTES + length);
    this.nonce[0] = type;
    this.nonce.writeUIntLE(id, 1, ID_BYTES);
    this.nonce.writeUIntLE(number, PREFIX_BYTES, NUMBER_BYTES);
    packet.set(this.nonce);
    this.cipher.seal(packet.subarray(HEADER_BYTES), this.outgoing.first(length), this.nonce, key);
    return packet;
  }

  /** The frames, valid until the next call, or nothing if the datagram is not authentic. */
  open(key: Buffer, datagram: Buffer): Buffer | undefined {
    if (datagram.length < SEAL_BYTES || datagram.length > MAX_PACKET_BYTES) return undefined;
    const plain = this.incoming.first(datagram.length - SEAL_BYTES);
    for (let index = 0; index < HEADER_BYTES; index++) this.nonce[index] = datagram[index] ?? 0;
    try {
      this.cipher.open(plain, datagram.subarray(HEADER_BYTES), this.nonce, key);
      return plain;
    } catch {
      return undefined;
    }
  }

  private allocate(bytes: number): Buffer {
    if (bytes > MAX_DATAGRAM_BYTES) {
      this.longPacket ??= Buffer.alloc(MAX_PACKET_BYTES);
      return this.longPacket.subarray(0, bytes);
    }
    if (this.slabUsed + bytes > this.slab.length) {
      this.slab = Buffer.allocUnsafeSlow(SLAB_BYTES);
      this.slabUsed = 0;
    }
    this.slabUsed += bytes;
    return this.slab.subarray(this.slabUsed - bytes, this.slabUsed);
  }
}
