import { afterEach, expect, vi } from "vitest";
import { Link } from "../src/cachemgr/session/link.js";
import type { Laptop, World } from "../src/lab/world.js";
import { drained, FAST, goOffline, newcomer, outcome, put, scenario, tree } from "./support/scenario.js";

afterEach(() => void vi.restoreAllMocks());

/** A laptop whose saves of `count` files, named by their numbers, a quota has refused. */
async function overQuota(world: World, count: number, smallFiles = 0): Promise<Laptop> {
  const admin = await world.laptop("admin", FAST, {}, { admin: true });
  const ann = await world.laptop("ann", FAST);
  for (let index = 0; index < smallFiles; index++) await ann.files.writeFile(`small${index}`, "s");
  await put(ann, { old: "x".repeat(1000) });
  await goOffline(world, ann);
  for (let index = 0; index < count; index++) await ann.files.writeFile(`${index}`, "y".repeat(1000));
  await admin.client.admin.volumes.quota({ path: "", bytes: 1500 });
  ann.cut(false);
  expect(await outcome(ann.files.sync())).not.toBe("ok");
  expect(ann.files.status().refused).toHaveLength(count);
  return ann;
}

for (const how of ["deleted", "replaced"])
  scenario(`a refused file that is ${how} while it is tried again leaves nothing refused`, async (world) => {
    const ann = await overQuota(world, 1);
    const retry = outcome(ann.files.sync());
    await world.wait(10);
    await (how === "deleted" ? ann.files.unlink("0") : ann.files.rename("old", "0"));
    await retry;
    await drained(world, ann);
    expect(await tree(await newcomer(world))).toEqual({ [how === "deleted" ? "old" : "0"]: "x".repeat(1000) });
  });

scenario("a refused file that keeps another name stays in the log", async (world) => {
  const ann = await overQuota(world, 1);
  await ann.files.link("0", "other");
  const retry = outcome(ann.files.sync());
  await world.wait(10);
  await ann.files.unlink("0");
  await retry;
  await ann.files.unlink("old");
  await drained(world, ann);
  expect(await tree(await newcomer(world))).toEqual({ other: "y".repeat(1000) });
});

for (const kind of ["refused", "committed"])
  scenario(`refused files are not all sent again for each ${kind} file that is deleted`, async (world) => {
    const ann = await overQuota(world, 80, 10);
    const ask = vi.spyOn(Link.prototype, "ask");
    for (let index = 0; index < 10; index++) {
      await ann.files.unlink(kind === "refused" ? `${index}` : `small${index}`);
      await world.wait(70);
    }
    const sent = ask.mock.calls.flatMap(([, request]) => ("updates" in request ? request.updates : []));
    expect(sent.length).toBeLessThan(3 * 80);

    await ann.files.unlink("old");
    await world.wait(2000);
    expect(await (await newcomer(world)).files.readFile(kind === "refused" ? "10" : "0")).toHaveLength(1000);
  });

async function admin(world: World) {
  return (await world.laptop("admin", FAST, {}, { admin: true })).client.admin;
}

scenario("a rename that needs a refused one waits for it", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { "closed/file": "text", "open/other": "" });
  await goOffline(world, ann);
  await ann.files.rename("closed/file", "open/first");
  await ann.files.rename("open/first", "open/second");
  const { access } = await admin(world);
  await access.set({ path: "closed", who: "ann", rights: "d", deny: true });
  ann.cut(false);
  await expect(ann.files.sync()).rejects.toThrow("EACCES");
  expect(await ann.files.readdir("open")).toEqual(["other", "second"]);
  await access.set({ path: "closed", who: "ann", rights: "none", deny: true });
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toMatchObject({ "open/second": "text" });
  expect(await ann.client.conflicts()).toEqual([]);
});

scenario("a save that follows a refused one on the link takes its place, and is no conflict", async (world) => {
  const ann = await world.laptop("ann", "1MB/s,400ms");
  await put(ann, { file: "old" });
  const { volumes } = await admin(world);
  await volumes.quota({ path: "", bytes: 10_000 });
  await world.wait(3000);
  const limiting = volumes.quota({ path: "", bytes: 1000 });
  await ann.files.writeFile("file", "x".repeat(2000));
  await world.wait(100);
  await ann.files.writeFile("file", "new");
  await limiting;
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ file: "new" });
});

scenario("a quota does not refuse a rename over a file that has another link", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { big: "x".repeat(600) });
  await ann.files.link("big", "second");
  await (await admin(world)).volumes.quota({ path: "", bytes: 1000 });
  await goOffline(world, ann);
  await ann.files.writeFile("new", "new");
  await ann.files.rename("new", "second");
  await ann.files.rename("second", "third");
  ann.cut(false);
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ big: "x".repeat(600), third: "new" });
});

scenario("a sync tries again what a later save has made room for", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { shrinks: "x".repeat(900), grows: "" });
  await (await admin(world)).volumes.quota({ path: "", bytes: 1000 });
  await goOffline(world, ann);
  await ann.files.writeFile("shrinks", "a");
  await ann.files.writeFile("grows", "y".repeat(900));
  await ann.files.writeFile("shrinks", "b");
  ann.cut(false);
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ shrinks: "b", grows: "y".repeat(900) });
});

scenario("a refused save arrives once its rename over another file has made room", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { doc: "x".repeat(600), tmp: "stale" });
  await goOffline(world, ann);
  await ann.files.writeFile("tmp", "y".repeat(600));
  await ann.files.rename("tmp", "doc");
  await (await admin(world)).volumes.quota({ path: "", bytes: 1000 });
  ann.cut(false);
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ doc: "y".repeat(600) });
});
