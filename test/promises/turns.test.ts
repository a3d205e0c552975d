import { constants } from "node:fs";
import { expect } from "vitest";
import type { FileHandle } from "../../src/cachemgr/file-system.js";
import type { Laptop, World } from "../../src/lab/world.js";
import { ROOT_ID } from "../../src/protocol/ids.js";
import { MAX_TURN_MS } from "../../src/protocol/limits.js";
import { cost, outcome, put, scenario, tree, wholeFile } from "../support/scenario.js";

const FAR_MS = 200;
const byte = (type: "read" | "write" | "unlock", at: number) => wholeFile(type, { start: at, end: at });
const takes = async (handle: FileHandle, type: "read" | "write", at: number) =>
  (await outcome(handle.lock(byte(type, at), false))) === "ok";

/** Ann is far from the server, and the others are beside it. All have the file open. */
async function office(world: World, others = ["bob"]) {
  const laptops = [await world.laptop("ann", `1MB/s,${FAR_MS}ms`)];
  for (const name of others) laptops.push(await world.laptop(name, "10MB/s,2ms"));
  await put(laptops[0] as Laptop, { db: "0" });
  for (const laptop of [...laptops, ...laptops]) await tree(laptop);
  await world.wait(1000);
  const handles = [];
  for (const { files } of laptops) handles.push((await files.open("db", "r+")).handle);
  return { laptops: laptops as [Laptop, Laptop], handles: handles as [FileHandle, FileHandle, FileHandle] };
}

/** As SQLite: a writer gives up its read lock when another has reserved the file, and then waits for the readers. */
async function transact(world: World, handle: FileHandle, inside: () => Promise<unknown>) {
  for (; ; await world.wait(50)) {
    const isReading = (await takes(handle, "read", 0)) && (await takes(handle, "read", 2));
    await handle.lock(byte("unlock", 0), false);
    if (isReading && (await takes(handle, "write", 1))) break;
    await handle.lock(wholeFile("unlock"), false);
  }
  for (const at of [0, 2]) while (!(await takes(handle, "write", at))) await world.wait(50);
  await inside();
  await handle.lock(wholeFile("unlock"), false);
}

async function withLockFolder(world: World, { files }: Laptop, inside: () => Promise<unknown>) {
  const { fs } = files.client;
  const caller = { thread: 1 };
  const folder = { mode: constants.S_IFDIR | 0o755, uid: 0, gid: 0 };
  const isFree = async () => (await fs.lookup(ROOT_ID, "lock", caller)).id === 0;
  while (!(await isFree()) || (await outcome(fs.make(ROOT_ID, "lock", folder, caller))) !== "ok") await world.wait(100);
  await inside();
  await fs.rmdir(ROOT_ID, "lock", caller);
}

type Guard = (inside: () => Promise<unknown>) => Promise<void>;

/** The first gets in five times, while the others keep coming back. Returns its longest wait, and how often they got in. */
async function contend(world: World, [first, ...others]: Guard[]) {
  let [isInside, isOver, entries, longestMs] = [false, false, 0, 0];
  const inside = async () => {
    expect(isInside).toBe(false);
    isInside = true;
    await world.wait(70);
    isInside = false;
  };
  const rivals = others.map(async (guard) => {
    for (; !isOver; entries++) await guard(inside).then(() => world.wait(20));
  });
  for (let round = 0; round < 5; round++) {
    await world.wait(2000);
    const startMs = world.nowMs;
    await Promise.race([first?.(inside), world.wait(60_000)]);
    longestMs = Math.max(longestMs, world.nowMs - startMs);
  }
  isOver = true;
  await Promise.all(rivals);
  return { longestMs, entries };
}

for (const others of [["bob"], ["bob", "cy"]]) {
  scenario(`a far writer gets into a database that ${others.join(" and ")} keep busy`, async (world) => {
    const { handles } = await office(world, others);
    const guards = handles.map((handle) => (inside: () => Promise<unknown>) => transact(world, handle, inside));
    const { longestMs, entries } = await contend(world, guards);
    expect(longestMs).toBeLessThan(25 * FAR_MS);
    expect(entries).toBeGreaterThan(50);
  });
}

scenario("a far poller gets a lock folder that a colleague keeps making", async (world) => {
  const { laptops } = await office(world);
  const guards = laptops.map((laptop) => (inside: () => Promise<unknown>) => withLockFolder(world, laptop, inside));
  const { longestMs, entries } = await contend(world, guards);
  expect(longestMs).toBeLessThan(40 * FAR_MS);
  expect(entries).toBeGreaterThan(80);
});

/** Bob takes the first byte, and Ann tries for it, so many times. Returns how long he then needs to take it again. */
async function afterRefusal(
  world: World,
  bob: Laptop,
  [hers, his]: FileHandle[],
  meanwhile = async () => {},
  times = 2,
) {
  for (let time = 0; time < times; time++) {
    expect(await takes(his as FileHandle, "write", 0)).toBe(true);
    expect(await takes(hers as FileHandle, "write", 0)).toBe(false);
    await his?.lock(wholeFile("unlock"), false);
    await world.wait(50);
  }
  await meanwhile();
  return (await cost(world, bob, async () => expect(await takes(his as FileHandle, "write", 0)).toBe(true))).ms;
}

scenario("a single refusal costs the winner nothing", async (world) => {
  const { laptops, handles } = await office(world);
  expect(await afterRefusal(world, laptops[1], handles, undefined, 1)).toBeLessThan(20);
});

scenario("a program that does not come back costs the winner one wait in ten seconds", async (world) => {
  const { laptops, handles } = await office(world);
  const firstMs = await afterRefusal(world, laptops[1], handles);
  expect(firstMs).toBeGreaterThan(FAR_MS);
  expect(firstMs).toBeLessThan(MAX_TURN_MS);
  expect(await afterRefusal(world, laptops[1], handles)).toBeLessThan(20);
  await world.wait(10_000);
  expect(await afterRefusal(world, laptops[1], handles)).toBeGreaterThan(FAR_MS);
});

scenario("a turn ends with the reader's unlock, and holds up nobody who was not in its way", async (world) => {
  const { laptops, handles } = await office(world, ["bob", "cy"]);
  const [hers, , third] = handles;
  const ms = await afterRefusal(world, laptops[1], handles, async () => {
    expect((await cost(world, laptops[1], () => takes(third, "write", 9))).ms).toBeLessThan(20);
    for (const at of [0, 2]) expect(await takes(hers, "read", at)).toBe(true);
    await hers.lock(wholeFile("unlock"), false);
  });
  expect(ms).toBeLessThan(FAR_MS);
});

scenario("a change relies on its own call's lookup, and a later lookup does not", async (world) => {
  const { laptops } = await office(world);
  const [ann, bob] = laptops;
  const { fs } = ann.files.client;
  const caller = { thread: 1 };
  let isOver = false;
  const busy = (async () => {
    for (let count = 0; !isOver; count++) await bob.files.writeFile(`${count}`, "").then(() => world.wait(20));
  })();
  await world.wait(1000);
  const lookUp = async (asker: object) => (await cost(world, ann, () => fs.lookup(ROOT_ID, "new", asker))).ms;
  for (let round = 0; round < 5; round++) await lookUp(caller).then(() => world.wait(30));
  for (const asker of [caller, caller, { thread: 2, isRepeat: true }, caller])
    expect(await lookUp(asker)).toBeGreaterThanOrEqual(FAR_MS);
  expect(await lookUp({ ...caller, isRepeat: true })).toBe(0);
  const file = { mode: constants.S_IFREG | 0o644, uid: 0, gid: 0 };
  expect((await cost(world, ann, () => fs.create(ROOT_ID, "new", file, { write: true }, caller))).ms).toBe(0);
  isOver = true;
  await busy;
});
