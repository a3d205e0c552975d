import { afterEach, describe, expect, test, vi } from "vitest";
import { CacheCatalog } from "../src/cachemgr/ahead/catalog.js";
import { PinnedFiles } from "../src/cachemgr/ahead/pinned-files.js";
import { Pins } from "../src/cachemgr/ahead/pins.js";
import { OpenFiles } from "../src/cachemgr/files/open-files.js";
import { Log } from "../src/cachemgr/log/log.js";
import { Metadata } from "../src/cachemgr/names/metadata.js";
import { View } from "../src/cachemgr/names/view.js";
import { Link } from "../src/cachemgr/session/link.js";
import { Sharing } from "../src/cachemgr/sharing.js";
import { type Laptop, World } from "../src/lab/world.js";
import {
  colleagues,
  FAST,
  goOffline,
  newcomer,
  noise,
  outcome,
  put,
  scenario,
  tree,
  until,
} from "./support/scenario.js";

afterEach(() => void vi.restoreAllMocks());

function pathsIn(directory: string, count: number): string[] {
  return Array.from({ length: count }, (_, index) => `${directory}/f${String(index).padStart(4, "0")}`);
}

function filesAt(paths: readonly string[], text = "x"): Record<string, string> {
  return Object.fromEntries(paths.map((path) => [path, text]));
}

/** From now on, counts the names that any client goes through in its cache and its log. */
function countNames(): { count: number } {
  const names = { count: 0 };
  const { entries } = Metadata.prototype;
  const { nodeAt } = Log.prototype;
  vi.spyOn(Metadata.prototype, "entries").mockImplementation(function* (this: Metadata, directory) {
    for (const entry of entries.call(this, directory)) {
      names.count++;
      yield entry;
    }
  });
  vi.spyOn(Log.prototype, "nodeAt").mockImplementation(function (this: Log, directory, name) {
    names.count++;
    return nodeAt.call(this, directory, name);
  });
  return names;
}

/** From now on, counts the looks at new entries. */
function countLooks(): { count: number } {
  const looks = { count: 0 };
  const { append } = Log.prototype;
  vi.spyOn(Log.prototype, "append").mockImplementation(function (this: Log, first, contents) {
    let record = first;
    return Object.defineProperty(append.call(this, first, contents), "record", {
      get: () => ++looks.count && record,
      set: (next) => {
        record = next;
      },
    });
  });
  return looks;
}

describe("a directory that is not empty", () => {
  const COUNT = 400;
  const ORDERS: Record<string, (index: number) => number> = {
    forwards: (index) => index,
    backwards: (index) => COUNT - 1 - index,
    scattered: (index) => (index * 173) % COUNT,
  };
  for (const [order, at] of Object.entries(ORDERS))
    for (const state of ["online", "offline", "unsent"])
      scenario(`is not gone through by an rmdir after each unlink: ${order}, ${state}`, async (world) => {
        const laptop = await world.laptop("laptop", FAST);
        const paths = pathsIn("d", COUNT);
        if (state !== "unsent") await put(laptop, filesAt(paths));
        if (state !== "online") await goOffline(world, laptop);
        if (state === "unsent") {
          await laptop.files.mkdir("d");
          for (const path of paths) await laptop.files.writeFile(path, "x");
        }
        const names = countNames();
        for (let index = 0; index < COUNT; index++) {
          expect(await outcome(laptop.files.rmdir("d"))).toBe("ENOTEMPTY");
          await laptop.files.unlink(paths[at(index)]!);
          await world.wait(5);
        }
        await laptop.files.rmdir("d");
        expect(names.count).toBeLessThan(60 * COUNT);
      });

  scenario("is not gone through for its deleted names while its one file keeps changing", async (world) => {
    const laptop = await world.laptop("laptop", FAST);
    const paths = pathsIn("d", COUNT);
    await put(laptop, filesAt([...paths, "d/0"]));
    await goOffline(world, laptop);
    for (const path of paths) await laptop.files.unlink(path);
    const names = countNames();
    for (let index = 0; index < 50; index++) {
      expect(await outcome(laptop.files.rmdir("d"))).toBe("ENOTEMPTY");
      await laptop.files.rename(`d/${index}`, `d/${index + 1}`);
    }
    expect(names.count).toBeLessThan(10 * COUNT);
  });

  scenario("is gone through once by many renames onto it", async (world) => {
    const laptop = await world.laptop("laptop", FAST);
    await put(laptop, filesAt([...pathsIn("d", COUNT), "e/f"]));
    expect(await outcome(laptop.files.rename("e", "d"))).toBe("ENOTEMPTY");
    const names = countNames();
    for (let index = 0; index < 5; index++) expect(await outcome(laptop.files.rename("e", "d"))).toBe("ENOTEMPTY");
    expect(names.count).toBeLessThan(COUNT);
  });

  for (const how of ["deleted", "moved"])
    scenario(`can be removed once a colleague has ${how} what was in it`, async (world) => {
      const [ann, bob] = await colleagues(world, { "d/a": "a", "d/b": "b" });
      for (const name of ["b", "a"]) {
        expect(await outcome(ann.files.rmdir("d"))).toBe("ENOTEMPTY");
        await (how === "deleted" ? bob.files.unlink(`d/${name}`) : bob.files.rename(`d/${name}`, name));
        await world.wait(200);
      }
      await ann.files.rmdir("d");
    });

  scenario("stays when a colleague has exchanged what was in it", async (world) => {
    const [ann, bob] = await colleagues(world, { "d/a": "a" });
    expect(await outcome(ann.files.rmdir("d"))).toBe("ENOTEMPTY");
    await bob.files.unlink("d/a");
    await put(bob, { "d/b": "b" });
    await world.wait(200);
    expect(await outcome(ann.files.rmdir("d"))).toBe("ENOTEMPTY");
  });
});

describe("a file with many unsent updates", () => {
  const ROUNDS = 100;

  const WORK: Record<string, (laptop: Laptop, round: number) => Promise<void>> = {
    renames: ({ files }, round) => (round % 2 ? files.rename("g", "f") : files.rename("f", "g")),
    "saves that set the time": async ({ files }, round) => {
      await files.writeFile("f", `${round}`);
      await files.utimes("f", round, round);
    },
    "saves between runs of attributes": async ({ files }, round) => {
      if (round % 25 === 0) await files.writeFile("f", `${round}`);
      await files.chmod("f", round % 2 ? 0o600 : 0o644);
      await files.setXattr("f", "user.a", `${round}`);
    },
    links: ({ files }, round) => (round % 2 ? files.unlink("g") : files.link("f", "g")),
  };
  for (const [name, work] of Object.entries(WORK))
    scenario(`costs no more for each further one: ${name}`, async (world) => {
      const laptop = await world.laptop("laptop", FAST);
      await put(laptop, { f: "first" });
      await goOffline(world, laptop);
      const looks = countLooks();
      const costs: number[] = [];
      for (let batch = 0; batch < 4; batch++) {
        looks.count = 0;
        for (let round = 0; round < ROUNDS; round++) await work(laptop, batch * ROUNDS + round);
        costs.push(looks.count);
      }
      expect(costs[3]).toBeLessThan(1.3 * costs[0]!);

      const stateAt = async ({ files }: Laptop): Promise<unknown[]> => {
        const { mode, size, nlink, mtimeMs } = await files.stat("f");
        return [mode, size, nlink, mtimeMs, await files.getXattr("f", "user.a"), await files.readFile("f")];
      };
      const shown = await stateAt(laptop);
      laptop.cut(false);
      await laptop.files.sync();
      expect(await stateAt(await newcomer(world))).toEqual(shown);
    });

  scenario("is not gone through to tell colleagues of each further one", async (world) => {
    const [ann] = await colleagues(world, { f: "first" });
    ann.cut();
    const looks = countLooks();
    for (let round = 0; round < 3 * ROUNDS; round++) await WORK.renames!(ann, round);
    const { markOf } = Sharing.prototype;
    const costs: number[] = [];
    vi.spyOn(Sharing.prototype, "markOf").mockImplementation(function (this: Sharing, id) {
      looks.count = 0;
      const mark = markOf.call(this, id);
      costs.push(looks.count);
      return mark;
    });
    await world.wait(1);
    expect(costs).not.toHaveLength(0);
    expect(Math.max(...costs)).toBeLessThan(ROUNDS / 2);
  });
});

describe("a pinned folder", () => {
  async function current(world: World, laptop: Laptop): Promise<void> {
    await world.wait(500);
    await until(world, () => laptop.files.status().pins.every((pin) => pin.isCurrent));
  }

  scenario("is not gone through for each file that a colleague adds", async (world) => {
    const bob = await world.laptop("bob", FAST, { prefetch: "off" });
    const old = filesAt(pathsIn("p", 300));
    await put(bob, old);
    const ann = await world.laptop("ann", FAST, { prefetch: "off" });
    await ann.files.pin("p");
    await current(world, ann);
    const added = filesAt([...pathsIn("p", 310).slice(300), "p/sub/a", "p/sub/b"], "new");
    const listings = vi.spyOn(View.prototype, "entries");
    for (const [path, text] of Object.entries(added)) {
      await put(bob, { [path]: text });
      await current(world, ann);
    }
    expect(listings.mock.calls.length).toBeLessThanOrEqual(2);

    await put(bob, { "q/c": "moved", "p/saved": "saved" });
    await bob.files.rename("q", "p/q");
    await bob.files.rename("p/saved", "p/f0000");
    await current(world, ann);
    await goOffline(world, ann);
    expect(await tree(ann, "p/")).toEqual({ ...old, ...added, "p/q/c": "moved", "p/f0000": "saved" });
  });
});

describe("many pinned files", () => {
  scenario("are not each compared with all the others", async (world) => {
    const ann = await world.laptop("ann", FAST);
    const paths = pathsIn("p", 60);
    await put(ann, filesAt(paths));
    for (const path of paths) await ann.files.pin(path);
    let looks = 0;
    const { ancestry } = View.prototype;
    vi.spyOn(View.prototype, "ancestry").mockImplementation(function (this: View, id) {
      const get = (node: object, key: string | symbol): unknown => ++looks && Reflect.get(node, key);
      return ancestry.call(this, id).map((node) => new Proxy<typeof node>(node, { get }));
    });
    for (const path of paths) expect(await ann.files.availability(path)).toMatchObject({ isPinned: true });
    expect(looks).toBeLessThan(30 * paths.length);
  });

  scenario("are not looked at again for each further one", async (world) => {
    const paths = pathsIn("p", 30);
    await put(await world.laptop("bob", FAST), filesAt(paths));
    const ann = await world.laptop("ann", FAST, { prefetch: "off" });
    const adopt = vi.spyOn(PinnedFiles.prototype, "adopt");
    for (const path of paths) {
      await ann.files.pin(path);
      await until(world, () => ann.files.status().pins.every((pin) => pin.isCurrent));
    }
    expect(adopt.mock.calls.length).toBeLessThan(3 * paths.length);
    await goOffline(world, ann);
    for (const path of paths) expect(await ann.files.readFile(path, "utf8")).toBe("x");
  });
});

describe("a large pinned folder", () => {
  async function pinned(world: World, cacheBytes: number): Promise<Laptop> {
    await put(await world.laptop("bob", FAST), filesAt([...pathsIn("p", 300), "q/a", "r/a"]));
    const ann = await world.laptop("ann", "1MB/s,20ms", { prefetch: "off", cacheBytes });
    await ann.files.pin("p");
    await until(world, () => ann.files.status().pins.every((pin) => pin.isCurrent));
    return ann;
  }

  scenario("is not gone through for each write into a full cache, and leaves it once unpinned", async (world) => {
    const ann = await pinned(world, 1024 * 1024);
    const keeps = vi.spyOn(Pins.prototype, "keeps");
    for (const [seed, path] of pathsIn("", 40).entries()) await ann.files.writeFile(path, noise(100_000, seed));
    await ann.files.sync();
    expect(keeps.mock.calls.length).toBeLessThan(400);
    await goOffline(world, ann);
    expect(Object.keys(await tree(ann, "p/"))).toHaveLength(300);
    expect(await outcome(ann.files.writeFile("large", noise(800_000)))).toBe("ENOSPC");
    await ann.files.unpin("p");
    await ann.files.writeFile("large", noise(800_000));
  });

  scenario("gives up its room at once for a file that is moved out offline", async (world) => {
    const ann = await pinned(world, 1024 * 1024);
    await ann.files.readdir("/");
    await put(ann, { "p/large": noise(250_000) });
    await goOffline(world, ann);
    expect(await outcome(ann.files.writeFile("new", noise(300_000, 2)))).toBe("ENOSPC");
    await ann.files.rename("p/large", "large");
    await ann.files.writeFile("new", noise(300_000, 2));
  });

  scenario("is not gone through for another pin, but counts against its room", async (world) => {
    const ann = await pinned(world, 1024 * 1024);
    await put(await world.laptop("eve", FAST), { "r/large": noise(400_000) });
    const adopt = vi.spyOn(PinnedFiles.prototype, "adopt");
    await ann.files.pin("q");
    await until(world, () => ann.files.status().pins.every((pin) => pin.isCurrent));
    expect(adopt.mock.calls.length).toBeLessThan(10);
    expect(await outcome(ann.files.pin("r"))).toBe("ENOSPC");
    await goOffline(world, ann);
    expect(await tree(ann, "q/")).toEqual({ "q/a": "x" });
  });
});

scenario("a slide show looks only at the files near it", async (world) => {
  const paths = pathsIn("p", 1000);
  await put(await world.laptop("bob", FAST), filesAt(paths, "x".repeat(100)));
  const ann = await world.laptop("ann", FAST);
  await ann.files.readdir("p");
  await world.wait(5000);
  const looks = vi.spyOn(CacheCatalog.prototype, "describe");
  for (const path of paths.slice(500, 510)) {
    await ann.files.readFile(path);
    await world.wait(1000);
  }
  expect(looks.mock.calls.length).toBeLessThan(paths.length);
});

describe("many files that are open under a quota", () => {
  scenario("are not gone through for each write, and together fill it exactly", async (world) => {
    const ann = await world.laptop("ann", FAST, {}, { admin: true });
    await ann.client.admin.volumes.quota({ path: "", bytes: 20_000 });
    await put(ann, { shrunk: "x".repeat(5000) });
    await goOffline(world, ann);
    const shrunk = await ann.files.open("shrunk", "w");
    const files = await Promise.all(pathsIn("", 40).map((path) => ann.files.open(path, "w")));
    const all = vi.spyOn(OpenFiles.prototype, "all");
    for (let round = 0; round < 5; round++) {
      for (const file of files) await file.write("x".repeat(100));
      if (round === 0) await shrunk.close();
    }
    expect(all.mock.calls.length).toBeLessThan(10);
    expect(await outcome(files[0]!.write("x"))).toBe("EDQUOT");
  });
});

describe("a long list of conflicts", () => {
  scenario("is not fetched for each copy that is removed, and is current when asked for", async (world) => {
    const [ann, bob] = await colleagues(world, { "d/first": "x" });
    const paths = pathsIn("d", 500);
    await goOffline(world, ann);
    for (const path of paths) await ann.files.writeFile(path, "ann");
    await put(bob, filesAt(paths, "bob"));
    ann.cut(false);
    await ann.files.sync();
    const copies = await ann.client.conflicts();
    expect(copies).toHaveLength(500);

    const call = vi.spyOn(Link.prototype, "call");
    for (const { path } of copies.slice(0, 30)) {
      await ann.files.unlink(path);
      await world.wait(100);
    }
    const fetches = call.mock.calls.filter(([name, request]) => name === "conflicts" && request.after === 0);
    expect(fetches.length).toBeLessThanOrEqual(4);
    await ann.files.sync();
    expect(await ann.client.conflicts()).toHaveLength(470);

    await ann.files.unlink(copies[30]!.path);
    await world.wait(2000);
    expect(ann.files.status().conflicts).toHaveLength(469);
  });
});

describe("a long log is not gone through again and again", () => {
  const works: Record<string, (world: World, count: number) => Promise<void>> = {
    async "for a quota that is nearly used"(world, count) {
      const ann = await world.laptop("ann", FAST, {}, { admin: true });
      const paths = pathsIn("d", count);
      await put(ann, filesAt(paths, "x".repeat(1000)));
      await ann.client.admin.volumes.quota({ path: "", bytes: 1100 * count });
      ann.client.fs.capacity();
      await world.wait(2000);
      await goOffline(world, ann);
      for (const path of paths) {
        await ann.files.writeFile(path, "y".repeat(1010));
        for (const mode of [0o600, 0o640]) await ann.files.chmod(path, mode);
      }
      for (const path of paths.slice(0, 10)) await ann.files.unlink(path);
      expect(ann.client.fs.capacity().freeBytes).toBe(90 * count + 10_100);
    },
    async "for directories that the server merges"(world, count) {
      const [ann, bob] = await colleagues(world, { first: "x" });
      const directories = pathsIn("", count / 10).map((path) => path.slice(1));
      await goOffline(world, ann);
      for (const directory of directories) {
        for (const laptop of [ann, bob]) await laptop.files.mkdir(directory);
        for (const path of pathsIn(directory, 200)) await ann.files.symlink("x", path);
      }
      await bob.files.sync();
      ann.cut(false);
      await ann.files.sync();
      const other = await newcomer(world);
      for (const directory of directories) expect(await other.files.readdir(directory)).toHaveLength(200);
    },
    async "for shared files that are saved faster than the link carries them"(world, count) {
      const paths = pathsIn("d", 3 * count);
      const [ann] = await colleagues(world, filesAt(paths), "1MB/s,20ms");
      for (const [index, path] of paths.entries())
        await ann.files.writeFile(path, noise(4096, index)).then(() => world.wait(1));
      await ann.files.sync();
    },
  };

  for (const [name, work] of Object.entries(works))
    test(name, async () => {
      const looksFor = async (count: number): Promise<number> => {
        const looks = countLooks();
        await new World(1).run((world) => work(world, count));
        vi.restoreAllMocks();
        return looks.count;
      };
      // Of four times as many saves, a larger part finds a backlog.
      expect((await looksFor(600)) / (await looksFor(150))).toBeLessThan(name.includes("shared") ? 6 : 4.3);
    });
});
