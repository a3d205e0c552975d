import { expect } from "vitest";
import {
  colleagues,
  cost,
  FAST,
  KB,
  MB,
  MINUTE,
  newcomer,
  noise,
  numbered,
  outcome,
  put,
  SLOW,
  scenario,
  TRIP_MS,
  textOf,
  tree,
} from "../support/scenario.js";

const FREE = { ms: 0, sent: 0, received: 0 };

scenario("cached contents, directories, attributes and misses cost no time and no traffic", async (world) => {
  await put(await world.laptop("ann"), { "src/a": "one", "src/b": noise(200 * KB) });
  const bob = await world.laptop("bob", SLOW);
  const browse = async () => {
    await tree(bob);
    expect(await outcome(bob.files.stat("src/missing"))).toBe("ENOENT");
  };
  expect((await cost(world, bob, browse)).received).toBeGreaterThan(200 * KB);
  await world.wait(5 * MINUTE);
  expect(await cost(world, bob, browse)).toEqual(FREE);
});

scenario("a miss in a directory too large to come whole is cached too", async (world) => {
  await put(await world.laptop("ann"), Object.fromEntries(numbered(300, "big/").map((path) => [path, ""])));
  const bob = await world.laptop("bob", SLOW);
  expect(await outcome(bob.files.stat("big/missing"))).toBe("ENOENT");
  expect(await cost(world, bob, () => outcome(bob.files.stat("big/missing")))).toEqual(FREE);
});

scenario("creating many files in a large directory that was never listed takes a few round trips", async (world) => {
  await put(await world.laptop("ann"), Object.fromEntries(numbered(300, "big/").map((path) => [path, ""])));
  const bob = await world.laptop("bob", FAST);
  const { ms } = await cost(world, bob, async () => {
    for (const path of numbered(200, "big/new")) await bob.files.writeFile(path, path);
  });
  expect(ms).toBeLessThan(30 * TRIP_MS);
});

scenario("writing, renaming and deleting what is cached never wait, even if it is shared", async (world) => {
  const [ann] = await colleagues(world, { "d/a": "one", "d/b": "two" }, SLOW);
  const { ms } = await cost(world, ann, async () => {
    await ann.files.writeFile("d/a", noise(MB));
    await ann.files.writeFile("d/new", "three");
    await ann.files.rename("d/new", "d/b");
    await ann.files.chmod("d/b", 0o600);
    await ann.files.unlink("d/a");
  });
  expect(ms).toBe(0);
});

scenario("the cache outlives a restart", async (world) => {
  await put(await world.laptop("ann"), { big: noise(MB) });
  const bob = await world.laptop("bob", FAST);
  await bob.files.readFile("big");
  await bob.restart("close");
  expect((await cost(world, bob, () => bob.files.readFile("big"))).received).toBeLessThan(4 * KB);
});

scenario("a full cache evicts what was used longest ago, and stays within its size", async (world) => {
  await put(await world.laptop("ann"), Object.fromEntries([..."abcd"].map((name, at) => [name, noise(300 * KB, at)])));
  const bob = await world.laptop("bob", FAST, { cacheBytes: MB });
  const isFetched = async (name: string) => {
    await world.wait(2000);
    const { received } = await cost(world, bob, () => bob.files.readFile(name));
    expect(bob.files.status().cache.usedBytes).toBeLessThanOrEqual(MB);
    return received > 300 * KB;
  };
  const fetched = [];
  for (const name of "abcadacdb") if (await isFetched(name)) fetched.push(name);
  expect(fetched.join("")).toBe("abcdb");
});

scenario("a file larger than the cache can be read, and is not kept", async (world) => {
  const data = noise(3 * MB);
  await put(await world.laptop("ann"), { big: data });
  const bob = await world.laptop("bob", FAST, { cacheBytes: MB });
  expect((await bob.files.readFile("big")).equals(data)).toBe(true);
  await world.wait(10_000);
  expect(bob.files.status().cache.usedBytes).toBeLessThanOrEqual(MB);
});

for (const how of ["close", "kill"] as const)
  scenario(`inode numbers and mtimes are stable through upload and a restart by ${how}`, async (world) => {
    const ann = await world.laptop("ann", SLOW);
    await put(ann, { "old/kept": "kept", "old/gone": "gone" });
    ann.cut();
    for (const step of [
      () => ann.files.mkdir("d/e", { recursive: true }),
      () => ann.files.writeFile("d/big", noise(200 * KB)),
      () => ann.files.writeFile("d/e/draft", "text"),
      () => ann.files.unlink("old/gone"),
      () => ann.files.rename("d/e/draft", "old/final"),
      () => ann.files.utimes("d/big", 5n, 1_234_567_890_123_456_789n),
      () => ann.files.writeFile("d/scratch", "cancels out"),
      () => ann.files.unlink("d/scratch"),
      () => ann.files.symlink("big", "d/e/link"),
    ]) {
      await step();
      await world.wait(7);
    }
    const paths = ["/", "d", "d/e", "d/big", "d/e/link", "old", "old/kept", "old/final"];
    const look = async ({ files } = ann) => {
      const stats = await Promise.all(paths.map((path) => files.lstat(path)));
      return stats.map(({ ino, mtimeNs, nlink }, at) => [paths[at], ino, mtimeNs, nlink]);
    };
    const before = await look();
    await ann.restart(how);
    expect(await look()).toEqual(before);
    ann.cut(false);
    await ann.files.sync();
    expect(await look()).toEqual(before);
    await ann.restart(how);
    expect(await look()).toEqual(before);
    expect(await look(await newcomer(world))).toEqual(before);
  });

scenario("an unlinked open file stays usable, and its changes go nowhere", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { file: "before" });
  const file = await ann.files.open("file", "r+");
  await ann.files.unlink("file");
  await ann.files.sync();
  await file.write(" and after", 6);
  expect(await textOf(file)).toBe("before and after");
  expect((await file.stat()).nlink).toBe(0);
  await file.close();
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({});
});

scenario("an unlinked open file that was never fetched can be read an hour later", async (world) => {
  const data = noise(500 * KB);
  await put(await world.laptop("ann"), { file: data });
  const bob = await world.laptop("bob", FAST);
  const file = await bob.files.open("file");
  await bob.files.unlink("file");
  await world.wait(60 * MINUTE);
  expect((await file.readFile()).equals(data)).toBe(true);
});

scenario("an idle client uses under 2 KB a minute", async (world) => {
  const [ann] = await colleagues(world, { "d/a": "one", "d/b": "two" });
  const { sent, received } = await cost(world, ann, () => world.wait(30 * MINUTE));
  expect((sent + received) / 30).toBeLessThan(2 * KB);
  expect(ann.files.status().link.state).toBe("connected");
});
