import fc from "fast-check";
import { expect, test } from "vitest";
import { type DirectoryEntry, PackedEntries } from "./packed-entries.js";

const byte = fc.constantFrom("\x01", "a", "b", "\x7f", "\x80", "\xff");
const name = fc.oneof(
  fc.string({ unit: byte, minLength: 1, maxLength: 4 }),
  fc.string({ unit: byte, minLength: 250, maxLength: 255 }),
);
const entry = fc.record({ name, id: fc.maxSafeNat(), mode: fc.nat(0o177777) }, { noNullPrototype: true });

test("packed entries sort and are searched as an array of them is", () => {
  const entries = fc.uniqueArray(entry, { selector: ({ name }) => name, maxLength: 40 });
  const property = fc.property(entries, name, (plain, last) => {
    const packed = new PackedEntries();
    for (const { name, id, mode } of plain) packed.add(name, id, mode);
    packed.sort();
    expect([...packed]).toEqual(plain.toSorted((one, other) => (one.name < other.name ? -1 : 1)));
    expect(packed.indexAfter(last)).toBe(plain.filter(({ name }) => name <= last).length);
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});

test("entries that are taken out and merged in leave the original as it was", () => {
  const packedOf = (plain: DirectoryEntry[]) => {
    const packed = new PackedEntries();
    for (const { name, id, mode } of plain) packed.add(name, id, mode);
    packed.sort();
    return packed;
  };
  const entries = fc.uniqueArray(entry, { selector: ({ name }) => name, maxLength: 30 });
  const property = fc.property(entries, entries, (old, added) => {
    const names = new Set(added.map(({ name }) => name));
    const original = packedOf(old);
    const mended = original.without(names).mergedWith(packedOf(added));
    expect([...mended]).toEqual([...packedOf([...old.filter(({ name }) => !names.has(name)), ...added])]);
    expect([...original]).toEqual([...packedOf(old)]);
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});
