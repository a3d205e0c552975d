import { expect } from "vitest";
import { RIVALRY_MS } from "../../src/consistency/server/index.js";
import type { Laptop, World } from "../../src/lab/world.js";
import { colleagues, cost, newcomer, numbered, outcome, scenario, TRIP_MS, tree } from "../support/scenario.js";

const claim = ({ files, name }: Laptop, path: string) => files.writeFile(path, name, { flag: "wx" });

let copied = 0;
async function copy(laptop: Laptop, directory: string, count: number) {
  for (let left = count; left > 0; left--) await claim(laptop, `${directory}/copy${copied++}`);
}

/** Ann has borrowed `d`, and Bob's listing of it is current, so he finds a name vacant without asking. */
async function onLoan(world: World) {
  const [ann, bob] = await colleagues(world, { "d/plan": "text", "e/plan": "text", count: "0" });
  await copy(ann, "d", 3);
  await world.wait(2 * TRIP_MS);
  await bob.files.readdir("d");
  expect((await cost(world, bob, () => outcome(bob.files.stat("d/lock")))).ms).toBe(0);
  expect((await cost(world, ann, () => claim(ann, "d/lock"))).ms).toBe(0);
  return { ann, bob };
}

scenario("copying many files into a shared directory waits for two round trips", async (world) => {
  const [ann, bob] = await colleagues(world, { "d/plan": "text" });
  expect(Math.floor((await cost(world, ann, () => copy(ann, "d", 200))).ms / TRIP_MS)).toBe(2);
  await world.wait(2 * TRIP_MS);
  expect(await bob.files.readdir("d")).toHaveLength(201);
});

/** Ann has made a file in each of the first folders of many that Bob has listed. */
async function onTour(world: World, count: number) {
  const folders = numbered(8, "tree/").flatMap((top) => numbered(8, `${top}/`));
  const [ann, bob] = await colleagues(world, Object.fromEntries(folders.map((folder) => [`${folder}/plan`, ""])));
  const { ms } = await cost(world, ann, async () => {
    for (const folder of folders.slice(0, count)) await copy(ann, folder, 1);
  });
  return { ann, bob, folders, ms };
}

scenario("a run through many shared directories borrows those around it", async (world) => {
  expect((await onTour(world, 64)).ms).toBeLessThan(7 * TRIP_MS);
});

scenario(
  "a directory that was borrowed ahead has one winner, and goes back alone once it has been used",
  async (world) => {
    const { ann, bob, folders } = await onTour(world, 3);
    expect((await cost(world, ann, () => claim(ann, `${folders[5]}/lock`))).ms).toBe(0);
    expect(await outcome(claim(bob, `${folders[5]}/lock`))).toBe("EEXIST");
    expect((await cost(world, ann, () => claim(ann, `${folders[6]}/lock`))).ms).toBe(0);
    await world.wait(8 * TRIP_MS);
    await bob.files.readdir(folders[7]);
    ann.cut();
    expect((await cost(world, bob, () => claim(bob, `${folders[7]}/his`))).ms).toBeLessThan(3 * TRIP_MS);
  },
);

scenario("a colleague who meets one unused loan gets them all back", async (world) => {
  const { ann, bob, folders } = await onTour(world, 3);
  const staying = async () => {
    for (let count = 0; count < 30; count++) await copy(ann, folders[2], 1).then(() => world.wait(TRIP_MS));
  };
  const visiting = async () => {
    await claim(bob, `${folders[3]}/his`);
    await world.wait(20 * TRIP_MS);
    ann.cut();
    expect((await cost(world, bob, () => claim(bob, `${folders[4]}/his`))).ms).toBeLessThan(3 * TRIP_MS);
  };
  await Promise.all([staying(), visiting()]);
});

scenario("a name that was taken on loan is refused to a colleague, and no other is", async (world) => {
  const { ann, bob } = await onLoan(world);
  ann.host.interface.disturb({ loss: 1 });
  world.simulation.clock.after(TRIP_MS, () => ann.host.interface.disturb({}));
  expect(await Promise.all(["d/lock", "d/free"].map((path) => outcome(claim(bob, path))))).toEqual(["EEXIST", "ok"]);
  expect(await outcome(claim(ann, "d/free"))).toBe("EEXIST");
  for (const { files } of [ann, bob]) await files.sync();
  expect(await tree(await newcomer(world))).toMatchObject({ "d/lock": "ann", "d/free": "bob" });
  expect(await ann.client.conflicts()).toEqual([]);
});

scenario("a lock file that came and went on loan brings its holder's writes to the next", async (world) => {
  const { ann, bob } = await onLoan(world);
  await ann.files.writeFile("count", "1");
  await ann.files.unlink("d/lock");
  while ((await outcome(claim(bob, "d/lock"))) === "EEXIST");
  expect(await bob.files.readFile("count", "utf8")).toBe("1");
});

scenario("two borrowers that each want a name in the other's directory do not wait for each other", async (world) => {
  const [ann, bob] = await colleagues(world, { "d/plan": "text", "e/plan": "text" });
  await Promise.all([copy(ann, "d", 50), copy(bob, "e", 50)]);
  const { ms } = await cost(world, ann, () => Promise.all([claim(ann, "e/hers"), claim(bob, "d/his")]));
  expect(ms).toBeLessThan(8 * TRIP_MS);
});

scenario("an idle loan goes back, so a laptop that then leaves keeps nobody waiting", async (world) => {
  const { ann, bob } = await onLoan(world);
  await world.wait(8 * TRIP_MS);
  await bob.files.readdir("d");
  ann.cut();
  expect((await cost(world, bob, () => claim(bob, "d/his"))).ms).toBeLessThan(3 * TRIP_MS);
});

scenario("a silent borrower costs one wait, and a name that both have taken keeps both files", async (world) => {
  const { ann, bob } = await onLoan(world);
  ann.cut();
  const { ms } = await cost(world, bob, () => claim(bob, "d/lock").then(() => copy(bob, "d", 5)));
  expect(ms).toBeLessThan(3000 + 12 * TRIP_MS);
  ann.cut(false);
  for (const { files } of [ann, bob]) await files.sync();
  const locks = Object.entries(await tree(await newcomer(world))).filter(([path]) => path.startsWith("d/lock"));
  expect(locks.map(([, text]) => text).sort()).toEqual(["ann", "bob"]);
});

scenario("clients that take turns each borrow the directory", async (world) => {
  const { ann, bob } = await onLoan(world);
  for (const laptop of [bob, ann, bob]) {
    await world.wait(1000);
    expect((await cost(world, laptop, () => copy(laptop, "d", 50))).ms).toBeLessThan(7 * TRIP_MS);
  }
});

scenario("a loan that a colleague has run into is not made again for a while", async (world) => {
  const { ann, bob } = await onLoan(world);
  await claim(bob, "d/his");
  await world.wait(1000);
  expect((await cost(world, ann, () => copy(ann, "d", 10))).ms).toBeGreaterThan(10 * TRIP_MS);
  await world.wait(RIVALRY_MS);
  expect((await cost(world, ann, () => copy(ann, "d", 10))).ms).toBeLessThan(3 * TRIP_MS);
});
