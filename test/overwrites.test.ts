/** A file that is not cached is overwritten with nearly the same bytes. */
import { afterEach, describe, expect, vi } from "vitest";
import type { Settings } from "../src/cachemgr/index.js";
import { Link, type Request } from "../src/cachemgr/session/link.js";
import { ignore } from "../src/cachemgr/waiting.js";
import type { Laptop, World } from "../src/lab/world.js";
import { FsError } from "../src/protocol/errors.js";
import { PATIENCE_MS } from "../src/protocol/limits.js";
import {
  type Cost,
  cost,
  goOffline,
  KB,
  MB,
  MINUTE,
  noise,
  numbered,
  put,
  scenario,
  serverHas,
} from "./support/scenario.js";

const LINK = "1MB/s,200ms";
const TRIP_MS = 200;
const OLD = noise(4 * MB);
const NEW = edited(OLD, 2 * MB);

function edited(data: Buffer, at: number): Buffer {
  return Buffer.concat([data.subarray(0, at), Buffer.from("edit"), data.subarray(at)]);
}

/** A laptop that has seen the name "plan", and none of its contents. */
async function cold(world: World, old = OLD, link = LINK, settings: Partial<Settings> = {}): Promise<Laptop> {
  await put(await world.laptop("office", undefined, {}, { admin: true }), { plan: old });
  const laptop = await world.laptop("ann", link, { prefetch: "off", ...settings });
  await laptop.files.readdir("/");
  return laptop;
}

/** Collects the requests for chunk lists from now on. `answer` takes the server's place. */
function watchLists(answer?: () => Promise<never>): Request<"read">[] {
  const lists: Request<"read">[] = [];
  const { call } = Link.prototype;
  vi.spyOn(Link.prototype, "call").mockImplementation(function (this: Link, name, request, traffic) {
    if (name !== "read" || (request as Request<"read">).data) return call.call(this, name, request, traffic);
    lists.push(request as Request<"read">);
    return answer ? { reply: answer(), raise: ignore, cancel: ignore } : call.call(this, name, request, traffic);
  });
  return lists;
}

/** The cost of a save, which a second client must then see. Ends `watchLists`. */
async function saved(
  world: World,
  laptop: Laptop,
  data: Buffer,
  save = () => laptop.files.writeFile("plan", data),
): Promise<Cost> {
  const spent = await cost(world, laptop, () => save().then(() => laptop.files.sync()));
  vi.restoreAllMocks();
  expect(await serverHas(world, "plan", data)).toBe(true);
  return spent;
}

afterEach(() => void vi.restoreAllMocks());

scenario("the waits for many files' lists overlap", async (world) => {
  const texts = (seed: number) =>
    Object.fromEntries(numbered(20, "f").map((name, at) => [name, Buffer.alloc(400 * KB, `${seed} ${at},`)]));
  await put(await world.laptop("office"), texts(1));
  const ann = await world.laptop("ann", LINK, { prefetch: "off" });
  await ann.files.readdir("/");
  const lists = watchLists();
  expect((await cost(world, ann, () => put(ann, texts(2)))).ms).toBeLessThan(12 * TRIP_MS);
  expect(lists.length).toBeGreaterThan(10);
});

describe("only the changes are sent", () => {
  scenario("for a rename that follows the close by a moment, on a link whose window holds the file", async (world) => {
    const old = OLD.subarray(0, 900 * KB);
    const [laptop, data] = [await cold(world, old), edited(old, 500 * KB)];
    await put(laptop, { warm: noise(4 * MB, 2) });
    const { sent } = await saved(world, laptop, data, async () => {
      await laptop.files.writeFile("plan.tmp", data);
      await world.wait(20);
      await laptop.files.rename("plan.tmp", "plan");
    });
    expect(sent).toBeLessThan(64 * KB);
  });

  scenario("for an overwrite in place", async (world) => {
    const { sent, received } = await saved(world, await cold(world), NEW);
    expect(sent).toBeLessThan(64 * KB);
    expect(received).toBeLessThan(16 * KB);
  });

  for (const [when, delayMs, limit] of [
    ["at once", 0, 64 * KB],
    ["after the upload has begun", 100, 512 * KB],
  ] as const)
    scenario(`for a save by a rename that comes ${when}`, async (world) => {
      const ann = await cold(world);
      const { sent } = await saved(world, ann, NEW, async () => {
        await ann.files.writeFile("tmp", NEW);
        if (delayMs > 0) await world.wait(delayMs);
        await ann.files.rename("tmp", "plan");
      });
      expect(sent).toBeLessThan(limit);
    });

  scenario("for a save by a rename that has committed before the upload begins", async (world) => {
    const ann = await cold(world, OLD, LINK, { sharedFirst: false });
    await (await ann.files.open("plan")).close();
    const { sent } = await saved(world, ann, NEW, async () => {
      await ann.files.writeFile("ahead", noise(3 * MB, 2));
      await ann.files.writeFile("tmp", NEW);
      await ann.files.rename("tmp", "plan");
      await world.wait(3 * TRIP_MS);
      expect(ann.files.status().unsent.updates).toBe(2);
    });
    expect(sent).toBeLessThan(3.3 * MB);
  });

  const AFTER_VACATING: Record<string, (files: Laptop["files"]) => Promise<void>> = {
    "deletes it first": async (files) => {
      await files.unlink("plan");
      await files.writeFile("plan", NEW);
    },
    "renames it to a backup first": async (files) => {
      await files.rename("plan", "plan~");
      await files.writeFile("plan", NEW);
    },
    "swaps it for a temporary file": async (files) => {
      await files.writeFile("new", NEW);
      await files.rename("plan", "old");
      await files.rename("new", "plan");
      await files.unlink("old");
    },
  };
  for (const [how, save] of Object.entries(AFTER_VACATING)) {
    scenario(`for a program that ${how}`, async (world) => {
      const ann = await cold(world);
      expect((await saved(world, ann, NEW, () => save(ann.files))).sent).toBeLessThan(64 * KB);
    });

    scenario(`for a program that ${how}, offline and before a restart`, async (world) => {
      const ann = await cold(world);
      await goOffline(world, ann);
      await save(ann.files);
      await ann.restart("close");
      expect((await saved(world, ann, NEW, async () => ann.cut(false))).sent).toBeLessThan(64 * KB);
    });
  }

  for (const how of ["deleted", "renamed"])
    scenario(`when a folder above it is ${how} and made anew`, async (world) => {
      await put(await world.laptop("office"), { "site/maps/plan": OLD });
      const ann = await world.laptop("ann", LINK, { prefetch: "off" });
      await ann.files.readdir("site/maps");
      await (how === "deleted" ? ann.files.rm("site", { recursive: true }) : ann.files.rename("site", "before"));
      expect((await cost(world, ann, () => put(ann, { "site/maps/plan": NEW }))).sent).toBeLessThan(64 * KB);
      expect(await serverHas(world, "site/maps/plan", NEW)).toBe(true);
    });

  scenario("when the server has reclaimed the version that is cached, after a colleague's save", async (world) => {
    const ann = await cold(world);
    await ann.files.readFile("plan");
    await put(world.laptops[0] as Laptop, { plan: edited(OLD, MB) });
    await world.wait(15 * MINUTE);
    expect((await saved(world, ann, NEW)).sent).toBeLessThan(128 * KB);
  });

  scenario("when a long file has lost one stretch and gained another", async (world) => {
    const old = noise(48 * MB);
    const data = Buffer.concat([old.subarray(3 * MB, 30 * MB), noise(MB, 2), old.subarray(30 * MB)]);
    expect((await saved(world, await cold(world, old), data)).sent).toBeLessThan(1.25 * MB);
  });
});

describe("no list is asked for", () => {
  const cases: [string, Buffer, Buffer, Partial<Settings>][] = [
    ["a small file", OLD, OLD.subarray(0, 200 * KB), {}],
    ["a file that was small", OLD.subarray(0, 200 * KB), OLD, {}],
    ["an upload without deltas", OLD, NEW, { deltas: false }],
  ];
  for (const [what, old, data, settings] of cases)
    scenario(what, async (world) => {
      const ann = await cold(world, old, LINK, settings);
      const lists = watchLists();
      await saved(world, ann, data);
      expect(lists).toEqual([]);
    });

  scenario("a new file, or one that is cached", async (world) => {
    const ann = await cold(world);
    await ann.files.readFile("plan");
    const lists = watchLists();
    await put(ann, { other: noise(MB, 2) });
    await saved(world, ann, NEW);
    expect(lists).toEqual([]);
  });

  scenario("an upload on a fast link", async (world) => {
    const ann = await cold(world, OLD, "100MB/s,1ms");
    await put(ann, { warm: noise(8 * MB, 2) });
    const lists = watchLists();
    await saved(world, ann, NEW);
    expect(lists).toEqual([]);
  });
});

describe("the whole file is sent", () => {
  scenario("if it is wholly different, for a round trip more and a few lists", async (world) => {
    const ann = await cold(world, noise(24 * MB));
    await put(ann, { warm: noise(4 * MB, 2) });
    const plain = await cost(world, ann, () => put(ann, { other: noise(24 * MB, 3) }));
    const lists = watchLists();
    const { ms, sent, received } = await saved(world, ann, noise(24 * MB, 4));
    expect(lists).toHaveLength(4);
    expect(ms).toBeLessThan(plain.ms + 2 * TRIP_MS);
    expect(sent + received).toBeLessThan(1.01 * (plain.sent + plain.received));
  });

  scenario("by a writer who may not read", async (world) => {
    const ann = await cold(world);
    await (world.laptops[0] as Laptop).client.admin.access.set({ path: "/", who: "ann", rights: "r", deny: true });
    const lists = watchLists();
    expect((await saved(world, ann, NEW)).sent).toBeGreaterThan(4 * MB);
    expect(lists).toHaveLength(1);
  });

  for (const [what, answer, delayMs] of [
    ["the old version has gone", () => Promise.reject(new FsError("ESTALE", "gone")), 0],
    ["the list never comes", () => new Promise<never>(ignore), PATIENCE_MS],
  ] as const)
    scenario(`if ${what}`, async (world) => {
      const ann = await cold(world, noise(12 * MB));
      const plain = await cost(world, ann, () => put(ann, { other: noise(12 * MB, 2) }));
      const lists = watchLists(answer);
      expect((await saved(world, ann, noise(12 * MB))).ms).toBeLessThan(plain.ms + delayMs + TRIP_MS);
      expect(lists).toHaveLength(1);
    });
});

scenario("a file that is saved by rename faster than it can be sent still arrives, and is sent once", async (world) => {
  const laptop = await world.laptop("ann", "256KB/s,200ms");
  let data = noise(2 * MB);
  const { sent } = await cost(world, laptop, async () => {
    for (let save = 0; save < 12; save++) {
      data = Buffer.concat([data, Buffer.from("line")]);
      await laptop.files.writeFile("draft", data);
      await laptop.files.rename("draft", "plan");
      await world.wait(2000);
    }
  });
  expect(laptop.files.status().unsent.updates).toBe(0);
  expect(sent).toBeLessThan(3.5 * MB);
  expect(await serverHas(world, "plan", data)).toBe(true);
});

scenario("so do two such files, although each waits long behind the other", async (world) => {
  const laptop = await world.laptop("ann", "8KB/s,100ms");
  const files = { plan: noise(MB, 1), notes: noise(MB, 2) };
  for (let save = 0; save < 12; save++) {
    const [name, data] = Object.entries(files)[save % 2]!;
    data.writeUInt8(save, data.length - 1);
    await laptop.files.writeFile("draft", data);
    await laptop.files.rename("draft", name);
    await world.wait(40_000);
  }
  expect(laptop.files.status().unsent.updates).toBe(0);
  for (const [name, data] of Object.entries(files)) expect(await serverHas(world, name, data)).toBe(true);
});

scenario("a file is sent only once if it resembles a cut-off upload that the server has dropped", async (world) => {
  const laptop = await world.laptop("ann", "256KB/s,60ms");
  const data = noise(2 * MB);
  await laptop.files.writeFile("first", data);
  await world.wait(7000);
  await laptop.files.unlink("first");
  await world.wait(300_000);
  for (let at = 0; at < data.length; at += 20 * KB) data[at]! ^= 1;
  expect((await cost(world, laptop, () => put(laptop, { second: data }))).sent).toBeLessThan(2.35 * MB);
  expect(await serverHas(world, "second", data)).toBe(true);
});
