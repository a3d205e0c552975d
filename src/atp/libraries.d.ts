/** The parts that ATP uses of two libraries that ship no types. */

declare module "sodium-native" {
  const sodium: {
    crypto_aead_chacha20poly1305_ietf_encrypt(
      sealed: Buffer,
      plain: Buffer,
      associated: null,
      unused: null,
      nonce: Buffer,
      key: Buffer,
    ): number;
    /** Throws if the tag is wrong. */
    crypto_aead_chacha20poly1305_ietf_decrypt(
      plain: Buffer,
      unused: null,
      sealed: Buffer,
      associated: null,
      nonce: Buffer,
      key: Buffer,
    ): number;
    crypto_generichash(digest: Buffer, input: Buffer, key?: Buffer): void;
    crypto_scalarmult_base(publicKey: Buffer, secretKey: Buffer): void;
  };
  export default sodium;
}

declare module "noise-handshake" {
  interface NoiseKeys {
    publicKey: Buffer;
    secretKey: Buffer;
  }
  export default class Noise {
    constructor(pattern: "IK", initiator: boolean, keys: NoiseKeys);
    /** The ephemeral keys. They are generated if unset, and wiped when the handshake completes. */
    e: NoiseKeys | null;
    readonly rs: Buffer;
    readonly tx: Buffer;
    readonly rx: Buffer;
    initialise(prologue: Buffer, remoteKey?: Buffer): void;
    send(payload: Buffer): Buffer;
    /** Throws on a forgery, and is then unusable. Later wipes part of `message`. */
    recv(message: Buffer): Buffer;
  }
}
