import { expect, test } from "vitest";
import { decodeRecord, encodeRecord } from "../../protocol/records.js";
import { placementIn, recordIn, rowOf } from "./rows.js";

const stamp = { id: 2 ** 40 + 9, timeNs: 1_700_000_000_123_456_789n };
const home = { directory: 2 ** 40 + 1, name: "plan.dwg", mode: 0o100644, uid: 1000, gid: 100 };
const create = { kind: "create", ...stamp, ...home };
const store = { kind: "store", ...stamp, node: 2 ** 40 + 8, seen: [0, 7], size: 300, mtimeNs: -5n, home };
const placement = { blob: 77, blobEnd: 400, blobBytes: 2448, sums: [[0, 400, 9]], size: 300, extents: [[0, 300, 100]] };

const stored = (row) => decodeRecord(encodeRecord(row));

test.each([
  ["a new file", { update: create }],
  ["a new file in another volume", { update: create, volume: 12 }],
  ["a directory", { update: { ...create, mode: 0o40755 }, isDirectory: true }],
  ["a symbolic link", { update: { ...create, mode: 0o120777, target: "elsewhere" } }],
  ["a device", { update: { ...create, mode: 0o20600, rdev: 259 } }],
  ["a store", { update: store, volume: 12 }, placement],
  ["a store that took over from another", { update: store, origin: 5 }, placement],
  ["a removal", { update: { kind: "remove", ...stamp, node: 4, directory: 1, name: "a", seen: [3] }, destroys: true }],
])("%s is read back as it was written, and from a plain map too", (_, record, where) => {
  for (const row of [rowOf(record, where), { ...record, placement: where }].map(stored)) {
    expect({ volume: 1, ...recordIn(row) }).toEqual({ volume: 1, ...record });
    expect(placementIn(row)).toEqual(where);
  }
});

test("a name keeps every byte, whichever update comes before", () => {
  const name = String.fromCharCode(...Array.from({ length: 255 }, (_, index) => index + 1));
  const update = { ...store, seen: [0], mtimeNs: stamp.timeNs, home: { ...home, name } };
  for (const before of [undefined, create, { ...create, name }])
    expect(recordIn(stored(rowOf({ update }, placement)), before).update).toEqual(update);
});
