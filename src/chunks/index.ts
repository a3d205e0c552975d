export { joinParts, packChunks, packWhole, type RawChunk, splitChunks, unpackChunks, withContents } from "./batches.js";
export { chunkEnds } from "./boundaries.js";
export * from "./chunk.js";
export { decodeChunkList, digestOf, encodeChunkList, ListDigest } from "./list.js";
export { DamagedChunkError, hashChunk, packChunk, unpackChunk } from "./packing.js";
