export { abridge, namesOf, PHRASE_NAME_BYTES, phrasesOf, restore } from "./abridge.js";
export {
  deflateChunks,
  joinParts,
  packWhole,
  type RawChunk,
  splitChunks,
  unpackChunks,
  withContents,
} from "./batches.js";
export { chunkEnds } from "./boundaries.js";
export * from "./chunk.js";
export { Deflater, type Outlet } from "./deflater.js";
export { countChunks, decodeChunkList, digestOf, encodeChunkList, ListDigest } from "./list.js";
export { DamagedChunkError, hashChunk, looksCompressible, packChunk, unpackChunk } from "./packing.js";
export { applyPatch, restOf } from "./patch.js";
