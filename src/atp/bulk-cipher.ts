/**
 * ChaCha20-Poly1305 from Node's OpenSSL, which takes half as long as libsodium for each byte. It is called directly, since
 * `node:crypto` makes a new context and new memory for each packet, which cost as much again.
 */
import koffi from "koffi";
import type { Cipher } from "../platform/network.js";

/** From about here on it is the quicker. */
export const MIN_BULK_BYTES = 4 * 1024;
export const TAG_BYTES = 16;
const [KEY_BYTES, NONCE_BYTES] = [32, 12];
const [GET_TAG, SET_TAG] = [0x10, 0x11];
const [DECRYPT, ENCRYPT] = [0, 1];

type Native = (...all: unknown[]) => number;

function bind(): Cipher {
  const openssl = koffi.load(null);
  const init: Native = openssl.func("int EVP_CipherInit_ex(void *, void *, void *, void *, void *, int)");
  const update: Native = openssl.func("int EVP_CipherUpdate(void *, void *, void *, void *, int)");
  const final: Native = openssl.func("int EVP_CipherFinal_ex(void *, void *, void *)");
  const control: Native = openssl.func("int EVP_CIPHER_CTX_ctrl(void *, int, int, void *)");
  const algorithm: unknown = openssl.func("void *EVP_chacha20_poly1305()")();
  const context: unknown = openssl.func("void *EVP_CIPHER_CTX_new()")();
  if (!algorithm || !context || init(context, algorithm, null, null, null, ENCRYPT) !== 1)
    throw new Error("OpenSSL has no ChaCha20-Poly1305");
  const written = new Int32Array(new ArrayBuffer(4));
  const begin = (sealed: Buffer, plain: Buffer, nonce: Buffer, key: Buffer, direction: number): boolean =>
    sealed.length === plain.length + TAG_BYTES &&
    nonce.length === NONCE_BYTES &&
    key.length === KEY_BYTES &&
    init(context, null, null, key, nonce, direction) === 1;
  const run = (output: Buffer, input: Buffer, length: number): boolean =>
    update(context, output, written, input, length) === 1 &&
    written[0] === length &&
    final(context, output, written) === 1;
  return {
    seal(sealed: Buffer, plain: Buffer, nonce: Buffer, key: Buffer): void {
      const isSealed =
        begin(sealed, plain, nonce, key, ENCRYPT) &&
        run(sealed, plain, plain.length) &&
        control(context, GET_TAG, TAG_BYTES, sealed.subarray(plain.length)) === 1;
      if (!isSealed) throw new Error("a packet could not be encrypted");
    },
    open(plain: Buffer, sealed: Buffer, nonce: Buffer, key: Buffer): void {
      const isAuthentic =
        begin(sealed, plain, nonce, key, DECRYPT) &&
        control(context, SET_TAG, TAG_BYTES, sealed.subarray(plain.length)) === 1 &&
        run(plain, sealed, plain.length);
      if (!isAuthentic) throw new Error("a packet is not authentic");
    },
  };
}

let bound: Cipher | null | undefined;

/** Null where this build of Node does not offer it. */
export function bulkCipher(): Cipher | null {
  try {
    bound = bound === undefined ? bind() : bound;
  } catch {
    bound = null;
  }
  return bound;
}
