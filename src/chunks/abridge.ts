/**
 * A chunk list travels abridged to a reader who has a similar one. Lists are cut into phrases by their contents, as files are
 * cut into chunks. The reader names the phrases that it has, and is sent the others.
 */
import { HASH_BYTES, isHole } from "./chunk.js";
import { CHUNK_REF_BYTES } from "./list.js";
import { hashChunk } from "./packing.js";

/** A name is too short to be relied on alone, so the reader checks the hash of the list that it has restored. */
export const PHRASE_NAME_BYTES = 8;
const AVERAGE_PHRASE_CHUNKS = 32;
const MAX_PHRASE_BYTES = 256 * CHUNK_REF_BYTES;

/** Encoded entries, or a run of the reader's phrases. */
export type Passage = Buffer | [first: number, count: number];

/** A hole is a phrase of its own, since a reader's list may have a gap in its place. */
export function phrasesOf(list: Buffer): Buffer[] {
  const isHoleAt = (at: number): boolean => list[at] === 0 && isHole({ hash: list.subarray(at, at + HASH_BYTES) });
  const phrases: Buffer[] = [];
  for (let [start, at] = [0, 0]; at < list.length; at += CHUNK_REF_BYTES) {
    const end = at + CHUNK_REF_BYTES;
    const isChosen = (list[at + 1] as number) % AVERAGE_PHRASE_CHUNKS === 0;
    if (!isChosen && end < list.length && end - start < MAX_PHRASE_BYTES && !isHoleAt(end)) continue;
    phrases.push(list.subarray(start, end));
    start = end;
  }
  return phrases;
}

export function namesOf(phrases: readonly Buffer[]): Buffer {
  return Buffer.concat(phrases.map((phrase) => hashChunk(phrase).subarray(0, PHRASE_NAME_BYTES)));
}

export function abridge(list: Buffer, names: Buffer): Passage[] {
  const known = new Map<bigint, number>();
  for (let index = 0; (index + 1) * PHRASE_NAME_BYTES <= names.length; index++)
    known.set(names.readBigUInt64LE(index * PHRASE_NAME_BYTES), index);
  const passages: Passage[] = [];
  for (const phrase of phrasesOf(list)) {
    const index = known.get(hashChunk(phrase).readBigUInt64LE());
    const last = passages.at(-1);
    if (index === undefined) passages.push(phrase);
    else if (Array.isArray(last) && last[0] + last[1] === index) last[1]++;
    else passages.push([index, 1]);
  }
  return passages;
}

export function restore(passages: readonly Passage[], phrases: readonly Buffer[]): Buffer {
  return Buffer.concat(
    passages.flatMap((passage) =>
      Array.isArray(passage) ? phrases.slice(passage[0], passage[0] + passage[1]) : passage,
    ),
  );
}
