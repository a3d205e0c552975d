import sodium from "sodium-native";
import type { Random } from "../platform/random.js";

export const KEY_BYTES = 32;

/** X25519 keys. */
export interface KeyPair {
  publicKey: Buffer;
  secretKey: Buffer;
}

export function generateKeyPair(random: Random): KeyPair {
  const secretKey = random.bytes(KEY_BYTES);
  return { publicKey: publicKeyOf(secretKey), secretKey };
}

export function publicKeyOf(secretKey: Buffer): Buffer {
  const publicKey = Buffer.alloc(KEY_BYTES);
  sodium.crypto_scalarmult_base(publicKey, secretKey);
  return publicKey;
}

/** 16 bytes of BLAKE2b. */
export function digestOf(input: Buffer, key?: Buffer): Buffer {
  const digest = Buffer.alloc(16);
  sodium.crypto_generichash(digest, input, key);
  return digest;
}
