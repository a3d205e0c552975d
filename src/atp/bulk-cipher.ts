/** ChaCha20-Poly1305 from Node's OpenSSL, which takes twice as long as libsodium to start and half as long for each byte. */
import { createCipheriv, createDecipheriv } from "node:crypto";
import { MessageChannel, type MessagePort } from "node:worker_threads";

/** From about here on it is the quicker. */
export const MIN_BULK_BYTES = 24 * 1024;
export const TAG_BYTES = 16;
const ALGORITHM = "chacha20-poly1305";

let nowhere: MessagePort | undefined;

/** OpenSSL's output is new memory. Sent to a closed port it is freed at once, and so used again while it is still in the cache. */
function moveInto(target: Buffer, output: Buffer): void {
  target.set(output);
  if (!nowhere) {
    nowhere = new MessageChannel().port1;
    nowhere.close();
  }
  if (output.buffer instanceof ArrayBuffer && output.length === output.buffer.byteLength)
    nowhere.postMessage(undefined, [output.buffer]);
}

export function sealBulk(sealed: Buffer, plain: Buffer, nonce: Buffer, key: Buffer): void {
  const cipher = createCipheriv(ALGORITHM, key, nonce, { authTagLength: TAG_BYTES });
  moveInto(sealed, cipher.update(plain));
  cipher.final();
  sealed.set(cipher.getAuthTag(), plain.length);
}

/** Throws if it is not authentic. */
export function openBulk(plain: Buffer, sealed: Buffer, nonce: Buffer, key: Buffer): void {
  const decipher = createDecipheriv(ALGORITHM, key, nonce, { authTagLength: TAG_BYTES });
  decipher.setAuthTag(sealed.subarray(plain.length));
  moveInto(plain, decipher.update(sealed.subarray(0, plain.length)));
  decipher.final();
}
