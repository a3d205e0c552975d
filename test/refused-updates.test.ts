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
