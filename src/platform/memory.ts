import { MessageChannel, type MessagePort } from "node:worker_threads";

/** Smaller blocks may hold other buffers too, and are cheap to collect. */
const MIN_FREED_BYTES = 256 * 1024;

let nowhere: MessagePort | undefined;

/**
 * Frees the large block in which `view` lies, and so empties all its views. Left to the collector, tens of megabytes pile up,
 * and each message lands in memory that has long left the processor's cache.
 */
export function freeBlockOf(view: Uint8Array | undefined): void {
  const block = view?.buffer;
  if (!(block instanceof ArrayBuffer) || block.byteLength < MIN_FREED_BYTES) return;
  if (!nowhere) {
    nowhere = new MessageChannel().port1;
    nowhere.close();
  }
  nowhere.postMessage(undefined, [block]);
}
