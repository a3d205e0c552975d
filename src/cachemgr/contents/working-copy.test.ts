import fc from "fast-check";
import { expect, test } from "vitest";
import { Simulation } from "../../platform/simulated/simulation.js";
import { LocalCache } from "../local-cache.js";
import { type Contents, placementOf } from "./blob.js";
import { WorkingCopy } from "./working-copy.js";

const step = fc.oneof(
  { weight: 4, arbitrary: fc.record({ at: fc.nat(40), data: fc.uint8Array({ minLength: 1, maxLength: 16 }) }) },
  fc.record({ size: fc.nat(50) }),
  fc.record({ reopens: fc.boolean() }),
);

function newCache() {
  return new LocalCache(new Simulation(1).host("10.0.0.1").boot(), "/cache", 1, () => undefined).cache;
}

function resized(bytes: Buffer, size: number): Buffer {
  const copy = Buffer.alloc(size);
  bytes.copy(copy);
  return copy;
}

test("a working copy agrees with a plain buffer, and no frozen version ever changes", () => {
  const property = fc.property(fc.array(step, { maxLength: 40, size: "max" }), (steps) => {
    const cache = newCache();
    const read = (contents: Contents) => {
      const into = Buffer.alloc(100, 0xff);
      return into.toString("hex", 0, cache.read(contents, into, 0));
    };
    let copy = new WorkingCopy(cache);
    let twin: Buffer = Buffer.alloc(0);
    const frozen: [Contents, string][] = [];
    for (const change of steps) {
      if ("data" in change) {
        copy.write(Buffer.from(change.data), change.at);
        twin = resized(twin, Math.max(twin.length, change.at + change.data.length));
        twin.set(change.data, change.at);
      } else if ("size" in change) {
        copy.truncate(change.size);
        twin = resized(twin, change.size);
      } else {
        const version = copy.freeze();
        frozen.push([version, twin.toString("hex")]);
        if (!change.reopens) continue;
        copy.release();
        copy = new WorkingCopy(cache, version);
      }
      expect(read(copy)).toBe(twin.toString("hex"));
    }
    for (const [version, bytes] of frozen) {
      const reloaded = cache.pin(placementOf(version));
      expect([read(version), read(reloaded)]).toEqual([bytes, bytes]);
      for (const { blob } of [version, reloaded]) cache.unpin(blob);
    }
    copy.release();
    expect(cache.usedBytes).toBe(0);
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});

test("contents are worn once most of their blob is unused", () => {
  const copy = new WorkingCopy(newCache());
  const worn = Array.from({ length: 6 }, () => {
    copy.write(Buffer.alloc(400_000), 0);
    return WorkingCopy.isWorn(copy.freeze());
  });
  expect([worn[0], worn[1], worn[5]]).toEqual([false, false, true]);
});
