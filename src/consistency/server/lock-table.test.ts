import fc from "fast-check";
import { expect, test } from "vitest";
import type { Clock } from "../../platform/clock.js";
import { type DeviceLock, locksCollide } from "../../protocol/grants.js";
import { LockTable } from "./lock-table.js";
import type { Session } from "./session.js";

const NODE = 1;
const [holder, other] = [1, 2].map((device) => ({ device, wake() {} }) as Session) as [Session, Session];

function holding(locks: DeviceLock[]): LockTable {
  const table = new LockTable({} as Clock);
  table.set(NODE, holder, locks);
  return table;
}

test("sets of locks are judged as they would be byte by byte", () => {
  const lock = fc
    .tuple(fc.constantFrom("fcntl", "flock"), fc.nat(20), fc.nat(6), fc.boolean())
    .map(([space, start, length, write]) => ({ space, start, end: start + length, write }));
  const property = fc.property(fc.array(lock, { maxLength: 16 }), fc.array(lock, { maxLength: 2 }), (held, wanted) => {
    const isHeld = ({ space, start, end, write }: DeviceLock): boolean =>
      Array.from({ length: end - start + 1 }, (_, index) => start + index).every((byte) =>
        held.some((one) => one.space === space && (one.write || !write) && one.start <= byte && byte <= one.end),
      );
    const table = holding(held);
    expect(table.grows(NODE, holder, wanted)).toBe(!wanted.every(isHeld));
    expect(table.collision(NODE, other, wanted)).toBe(held.find((a) => wanted.some((b) => locksCollide(a, b))));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test("each lock of a large set is not compared with each of another", () => {
  const COUNT = 300;
  let looks = 0;
  const get = (lock: DeviceLock, key: keyof DeviceLock): unknown => ++looks && lock[key];
  const everyOtherByte = (first: number): DeviceLock[] =>
    Array.from({ length: COUNT }, (_, index) => first + 2 * index).map(
      (start) => new Proxy<DeviceLock>({ space: "fcntl", start, end: start, write: true }, { get }),
    );
  const table = holding(everyOtherByte(0));
  expect(table.grows(NODE, holder, everyOtherByte(0))).toBe(false);
  expect(table.collision(NODE, other, everyOtherByte(1))).toBeUndefined();
  expect(looks).toBeLessThan(100 * COUNT);
});
