import fc from "fast-check";
import { expect, test } from "vitest";
import { findCollision, type HeldLock, withLock, withoutRange } from "./lock-set.js";

const request = fc.record({
  owner: fc.constantFrom(1n, 2n, 3n),
  space: fc.constantFrom("fcntl", "flock"),
  type: fc.constantFrom("read", "write", "unlock"),
  start: fc.nat(10),
  length: fc.nat(5),
});

function bytesOf({ start, end }: HeldLock): number[] {
  return Array.from({ length: end - start + 1 }, (_, byte) => start + byte);
}

test("a lock set agrees with a table of every byte, in the fewest ranges", () => {
  const property = fc.property(fc.array(request, { maxLength: 30, size: "max" }), (requests) => {
    let locks: HeldLock[] = [];
    const twin = new Map<string, boolean>();
    for (const { owner, space, type, start, length } of requests) {
      const wanted = { owner, space, start, end: start + length, write: type === "write", pid: 1, through: {} };
      if (type === "unlock") {
        locks = withoutRange(locks, wanted);
        for (const byte of bytesOf(wanted)) twin.delete(`${owner} ${space} ${byte}`);
        continue;
      }
      const others = [1n, 2n, 3n].filter((other) => other !== owner);
      const met = others.flatMap((other) => bytesOf(wanted).map((byte) => twin.get(`${other} ${space} ${byte}`)));
      const collides = met.includes(true) || (wanted.write && met.includes(false));
      expect(findCollision(locks, wanted) !== undefined).toBe(collides);
      if (collides) continue;
      locks = withLock(locks, wanted);
      for (const byte of bytesOf(wanted)) twin.set(`${owner} ${space} ${byte}`, wanted.write);
    }
    const held = locks.flatMap((lock) =>
      bytesOf(lock).map((byte) => [`${lock.owner} ${lock.space} ${byte}`, lock.write]),
    );
    expect(held.sort()).toEqual([...twin].sort());
    for (const { owner, space, end, write } of locks) expect(twin.get(`${owner} ${space} ${end + 1}`)).not.toBe(write);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
