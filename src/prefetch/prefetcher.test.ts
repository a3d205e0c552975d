import { expect, test } from "vitest";
import { VirtualClock } from "../platform/simulated/virtual-clock.js";
import { Account } from "./account.js";
import { Habits, keyOf, placeOf } from "./habits.js";
import { Prefetcher, type PrefetchSettings } from "./prefetcher.js";
import type { Catalog, Known, Request } from "./source.js";

const KB = 1024;
const MB = 1024 * KB;
const ROOT = 1;

function rig(settings: Partial<PrefetchSettings> = {}) {
  const clock = new VirtualClock();
  const nodes = new Map<number, Known>();
  const groups = new Map<number, number[]>();
  const listed = new Set<number>();
  const set = (id: number, changes: Partial<Known>) => {
    const plain = { id, parent: ROOT, name: `n${id}`, isDirectory: false, size: 10 * KB, group: undefined };
    nodes.set(id, { ...plain, isValid: true, isMissing: !changes.isDirectory, ...nodes.get(id), ...changes });
  };
  const catalog: Catalog = {
    describe: (id) => nodes.get(id),
    find: (parent, name) => [...nodes.values()].find((node) => node.parent === parent && node.name === name)?.id,
    allChildren: (id) => catalog.children(id)?.map((node) => node.id) ?? [],
    names: (id) => catalog.children(id)?.map((node) => [node.name, node.id]) ?? [],
    countChildren: (id) => catalog.children(id)?.length ?? 0,
    children: (id) => (listed.has(id) ? [...nodes.values()].filter((node) => node.parent === id) : undefined),
    hasStaleListing: () => false,
    mayBeColleagues: () => false,
    members: (id) => groups.get(id),
  };
  const prefetcher = new Prefetcher(clock, catalog, new Habits(), () => ({
    prefetch: "learned",
    prefetchBudgetBytes: 64 * MB,
    ...settings,
  }));
  set(ROOT, { parent: 0, isDirectory: true });
  const arrive = (id: number) => (nodes.get(id)!.isDirectory ? listed.add(id) : set(id, { isMissing: false }));
  const finish = (request: Request) => {
    if (request.kind === "validate") for (const id of request.ids) set(id, { isValid: true });
    else if (request.kind !== "group") arrive(request.id);
    prefetcher.finished(request);
  };
  return {
    clock,
    prefetcher,
    set,
    group(id: number, members: number[], size = 10 * KB) {
      groups.set(id, members);
      for (const member of members) set(member, { group: id, size });
    },
    use(id: number) {
      const node = nodes.get(id)!;
      prefetcher.began({ node, isMiss: node.isDirectory ? !listed.has(id) : node.isMissing });
      arrive(id);
      prefetcher.ended();
    },
    /** Carries out every request, and returns what each was for. */
    drain(provenOnly = false) {
      const asked: (number | readonly number[])[] = [];
      for (let request = prefetcher.next(provenOnly); request; request = prefetcher.next(provenOnly)) {
        asked.push(request.kind === "validate" ? request.ids : request.id);
        finish(request);
      }
      return asked;
    },
  };
}

const range = (from: number, count: number) => Array.from({ length: count }, (_, index) => from + index);

test("the latest group comes first, from the member after the one used, and stale members are validated together", () => {
  const { group, set, use, drain } = rig({ prefetch: "groups" });
  group(1, [10, 11, 12]);
  group(2, [23, 22, 21, 20]);
  for (const id of [20, 23]) set(id, { isValid: false });
  use(10);
  use(22);
  expect(drain()).toEqual([21, [20, 23], 20, 23, 11, 12]);
});

test("a group waits for a quiet link until it has proved itself", () => {
  const { group, use, drain } = rig({ prefetch: "groups" });
  group(1, range(10, 4));
  use(10);
  expect(drain(true)).toEqual([]);
  use(11);
  expect(drain(true)).toEqual([12, 13]);
});

test("a file that is on its way is not asked for again", async () => {
  const { clock, prefetcher, group, use, drain } = rig({ prefetch: "groups" });
  group(1, range(10, 3));
  use(10);
  expect(prefetcher.next(false)).toMatchObject({ id: 11 });
  await clock.advance(1000);
  use(10);
  expect(drain()).toEqual([12]);
});

test("unused groups are backed off, alone and together, and use earns more", () => {
  const { group, use, drain } = rig({ prefetch: "groups" });
  for (const id of [1, 2, 3]) group(id, range(id * 100, 50), MB);
  const fetched = [100, 200, 300].map((first) => {
    use(first);
    return drain().length;
  });
  expect(fetched).toEqual([4, 4, 0]);
  use(101);
  expect(drain().length).toBeGreaterThanOrEqual(4);
});

test("a group that cannot be had is asked for once", () => {
  const { set, use, drain } = rig();
  set(10, { group: 7 });
  use(10);
  expect(drain()).toEqual([7]);
});

test("a walk fetches listings, and small files only once the program opens one", () => {
  const { set, use, drain } = rig();
  for (const id of [2, 3]) set(id, { isDirectory: true });
  set(4, { isDirectory: true, parent: 3 });
  for (const [id, parent] of [
    [10, 2],
    [11, 2],
    [12, 4],
  ] as const)
    set(id, { parent });
  set(13, { parent: 4, size: 10 * MB });
  use(ROOT);
  expect(drain()).toEqual([]);
  use(2);
  expect(drain()).toEqual([3, 4]);
  use(10);
  expect(drain()).toEqual([11, 12]);
});

test.each([
  ["learned", [30, 20]],
  ["groups", []],
  ["off", []],
] as const)("with %s, a habit yields %j", async (prefetch, expected) => {
  const { clock, set, use, drain } = rig({ prefetch });
  for (const id of [10, 30, 20]) {
    set(id, {});
    use(id);
    await clock.advance(1000);
  }
  await clock.advance(60_000);
  for (const id of [20, 30]) set(id, { isMissing: true });
  use(10);
  expect(drain()).toEqual(expected);
});

test("habits end at a pause and at a cycle, and are bounded", () => {
  const habits = new Habits();
  const [a, b, c] = [keyOf(1, "a"), keyOf(1, "b"), keyOf(2, "c")];
  for (const [key, atMs] of [
    [a, 0],
    [b, 100],
    [a, 200],
    [c, 60_000],
  ] as const)
    habits.opened(key, atMs);
  expect(new Habits(habits.save()).after(a, 10).map(placeOf)).toEqual([[1, "b"]]);
  for (const id of range(0, 50_000)) habits.opened(keyOf(id, "x"), 60_000);
  expect(habits.save().length).toBeLessThanOrEqual(20_000);
});

test("an account forgets its failures by halves", async () => {
  const clock = new VirtualClock();
  const account = new Account(clock, 1000);
  account.guessed(1000);
  expect(account.allowanceBytes()).toBe(0);
  await clock.advance(5 * 60_000);
  expect(account.allowanceBytes()).toBeCloseTo(500);
});
