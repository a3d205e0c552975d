import fc from "fast-check";
import { expect, test } from "vitest";
import { abridge, namesOf, phrasesOf, restore } from "./abridge.js";
import { encodeChunkList, HOLE_HASH, hashChunk } from "./index.js";

/** 0 stands for a hole. */
function listOf(numbers: readonly number[]): Buffer {
  return encodeChunkList(numbers.map((n) => ({ hash: n ? hashChunk(Buffer.from(`${n}`)) : HOLE_HASH, size: 9000 })));
}

function sentBytes(list: Buffer, phrases: Buffer[]): number {
  const passages = abridge(list, namesOf(phrases));
  expect(restore(passages, phrases).equals(list)).toBe(true);
  return passages.reduce((sum, passage) => sum + (Array.isArray(passage) ? 6 : passage.length), 0);
}

const LONG = Array.from({ length: 4000 }, (_, index) => index + 1);

test("any list is restored, whatever the reader has", () => {
  const numbers = fc.array(fc.nat(40), { maxLength: 600, size: "max" });
  fc.assert(
    fc.property(numbers, numbers, fc.nat(600), (old, added, at) => {
      const list = listOf([...old.slice(0, at), ...added, ...old.slice(at + 3)]);
      expect(sentBytes(list, phrasesOf(listOf(old)))).toBeLessThanOrEqual(list.length);
    }),
    { seed: 1 },
  );
});

test("an insertion costs the phrase around it", () => {
  const list = listOf([...LONG.slice(0, 1500), 9999, ...LONG.slice(1500)]);
  expect(sentBytes(list, phrasesOf(listOf(LONG)))).toBeLessThan(list.length / 30);
});

test("a hole that the reader's list lacks costs only itself", () => {
  const [before, after] = [LONG.slice(0, 1500), LONG.slice(1500)];
  const phrases = [before, after].flatMap((part) => phrasesOf(listOf(part)));
  expect(sentBytes(listOf([...before, 0, ...after]), phrases)).toBeLessThan(60);
});
