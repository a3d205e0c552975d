import { expect } from "vitest";
import { walk } from "../support/reading.js";
import { cost, numbered, put } from "../support/scenario.js";
import { withTeam } from "./team.js";

const TRIP_MS = 200;
const LINK = `1MB/s,${TRIP_MS}ms`;

withTeam("a search goes through many volumes at once", async ({ world, ann, admin }) => {
  await ann.files.mkdir("homes");
  for (const name of numbered(12, "v")) {
    await admin.volumes.create({ name, path: `homes/${name}` });
    await put(ann, { [`homes/${name}/d/f`]: name });
  }
  const reader = await world.laptop("reader", LINK);
  const { ms } = await cost(world, reader, async () => expect(await walk(reader, "homes", true)).toBe(12));
  expect(ms).toBeLessThan(12 * TRIP_MS);
});

withTeam("so does a look at one file in every snapshot, cold and after a restart", async ({ world, ann, admin }) => {
  const names = numbered(15, "s");
  for (const name of names) {
    await put(ann, { "p/src/f": name, "p/x": "", "p/src/x": "" });
    await admin.snapshots.create({ path: "", name });
  }
  const reader = await world.laptop("reader", LINK);
  const history = async () => {
    for (const name of await reader.files.readdir(".snapshots"))
      expect(await reader.files.readFile(`.snapshots/${name}/p/src/f`, "utf8")).toBe(name);
  };
  expect((await cost(world, reader, history)).ms).toBeLessThan(24 * TRIP_MS);
  await reader.restart("close");
  await world.wait(2000);
  expect((await cost(world, reader, history)).ms).toBeLessThan(4 * TRIP_MS);
});
