import { expect } from "vitest";
import {
  colleagues,
  cost,
  drained,
  FAST,
  goOffline,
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
  serverHas,
  TRIP_MS,
  tree,
  until,
} from "../support/scenario.js";

scenario("closed data survives the client's death, even while a duplicate keeps the file open", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await ann.files.writeFile("closed", "one");
  const file = await ann.files.open("duplicated", "w");
  await file.write("two");
  await file.handle.flush();
  await ann.restart("kill");
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ closed: "one", duplicated: "two" });
});

scenario("writes through a duplicate after close are published at the last release", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  const file = await ann.files.open("file", "w");
  await file.handle.flush();
  await world.wait(1000);
  await file.write("written late");
  file.handle.release();
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ file: "written late" });
});

scenario("fsynced data survives power loss, and synced data the server's", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  const file = await ann.files.open("file", "w");
  await file.write(noise(300 * KB));
  await file.sync();
  await ann.restart("power");
  await ann.files.sync();
  await ann.stop("kill");
  await world.stopServer("power");
  await world.startServer();
  expect(await serverHas(world, "file", noise(300 * KB))).toBe(true);
});

scenario("offline work is served, logged, and drains unasked when the link returns", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await put(ann, { "d/edit": "old", "d/move": "moved", "d/delete": "gone" });
  await goOffline(world, ann);
  await world.wait(60 * MINUTE);
  const expected = { "d/edit": "old and new", "e/moved": "moved", "e/new": "new" };
  const { ms } = await cost(world, ann, async () => {
    await ann.files.appendFile("d/edit", " and new");
    await ann.files.mkdir("e");
    await ann.files.writeFile("e/new", "new", { flag: "wx" });
    await ann.files.rename("d/move", "e/moved");
    await ann.files.unlink("d/delete");
    expect(await tree(ann)).toEqual(expected);
  });
  expect(ms).toBe(0);
  ann.cut(false);
  expect((await cost(world, ann, () => drained(world, ann))).ms).toBeLessThan(5000);
  expect(await tree(await newcomer(world))).toEqual(expected);
});

scenario("a client starts without a network, with all its unsent files", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await ann.files.mkdir("d");
  await goOffline(world, ann);
  for (const path of numbered(300, "d/")) await ann.files.writeFile(path, path);
  expect((await cost(world, ann, () => ann.restart("kill"))).ms).toBeLessThan(100);
  expect(await ann.files.readdir("d")).toHaveLength(300);
  expect(await ann.files.readFile("d/000299", "utf8")).toBe("d/000299");
});

for (const [side, how] of [
  ["client", "close"],
  ["client", "kill"],
  ["server", "kill"],
] as const) {
  scenario(`a large upload resumes after the ${side} restarts by ${how}`, async (world) => {
    const ann = await world.laptop("ann", "256KB/s,50ms");
    const data = noise(4 * MB);
    const { sent } = await cost(world, ann, async () => {
      await ann.files.writeFile("big", data);
      await until(world, () => ann.host.interface.sentBytes > 3 * MB);
      if (side === "client") await ann.restart(how);
      else await world.stopServer(how).then(() => world.startServer());
      await drained(world, ann);
    });
    expect(sent).toBeLessThan(5 * MB);
    expect(await serverHas(world, "big", data)).toBe(true);
  });

  scenario(`a large download resumes after the ${side} restarts by ${how}`, async (world) => {
    const data = noise(4 * MB);
    await put(await world.laptop("ann"), { big: data });
    const bob = await world.laptop("bob", "256KB/s,50ms");
    let reading = bob.files.readFile("big");
    reading.catch(() => {});
    await until(world, () => bob.host.interface.receivedBytes > 3 * MB);
    if (side === "client") reading = bob.restart(how).then(() => bob.files.readFile("big"));
    else await world.stopServer(how).then(() => world.startServer());
    expect((await reading).equals(data)).toBe(true);
    expect(bob.host.interface.receivedBytes).toBeLessThan(5.5 * MB);
  });
}

scenario("a large cache is revalidated in a few round trips, and its changes are found", async (world) => {
  const ann = await world.laptop("ann", FAST);
  const paths = numbered(10, "d").flatMap((directory) => numbered(100, `${directory}/`));
  await put(ann, Object.fromEntries(paths.map((path) => [path, ""])));
  await ann.stop("close");
  await put(await world.laptop("bob"), { "d000007/000007": "changed" });
  await ann.start();
  let bytes = 0;
  const { ms, sent, received } = await cost(world, ann, async () => {
    for (const path of paths) bytes += (await ann.files.stat(path)).size;
  });
  expect(bytes).toBe("changed".length);
  expect(ms).toBeLessThan(8 * TRIP_MS);
  expect(sent + received).toBeLessThan(16 * paths.length);
});

scenario("sync waits through an outage, until it is interrupted", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await ann.files.writeFile("a", noise(100 * KB));
  ann.cut();
  const abort = new AbortController();
  const [impatient, patient] = [outcome(ann.files.sync(abort.signal)), outcome(ann.files.sync())];
  await world.wait(5 * MINUTE);
  abort.abort();
  expect(await impatient).toBe("EINTR");
  ann.cut(false);
  expect(await patient).toBe("ok");
  expect(ann.files.status().unsent.updates).toBe(0);
});

scenario("a close that a start has recovered takes effect once, although the power then fails", async (world) => {
  const [ann, bob] = [await world.laptop("ann"), await world.laptop("bob")];
  const file = await ann.files.open("plan", "w");
  await file.write("closed");
  await file.handle.flush();
  await ann.restart("kill");
  await ann.files.sync();
  await ann.stop("power");
  await world.wait(1000);
  await bob.files.unlink("plan");
  await bob.files.sync();
  await (await ann.start()).files.sync();
  expect(await tree(await newcomer(world))).toEqual({});
});

scenario("a log that is rotated while it is open keeps what was written to it", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { log: "today", "log.1": "yesterday" });
  await (await ann.files.open("log", "a")).write(" and more");
  await ann.files.rename("log", "log.1");
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ "log.1": "today and more" });
  await ann.restart("kill");
  await ann.files.appendFile("log.1", "!");
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ "log.1": "today and more!" });
});

for (const name of ["new", "stale"])
  scenario(`what was written to a ${name} file survives a kill once it is renamed over another`, async (world) => {
    const ann = await world.laptop("ann", FAST);
    await put(ann, { stale: "stale", doc: "old" });
    await (await ann.files.open(name, "w")).write("saved");
    await ann.files.rename(name, "doc");
    await world.wait(1000);
    expect(await tree(await newcomer(world))).toMatchObject({ doc: "old" });
    await ann.restart("kill");
    expect(await ann.files.readFile("doc", "utf8")).toBe("saved");
    await ann.files.sync();
    expect(await tree(await newcomer(world))).toMatchObject({ doc: "saved" });
  });

for (const appends of [1, 2])
  scenario(`a shared log that is rotated amid ${appends} unsent appends outlives its laptop`, async (world) => {
    const [ann, bob] = await colleagues(world, { other: "", log: "today", "log.1": "yesterday" }, SLOW);
    await ann.files.writeFile("other", noise(600 * KB, 2));
    await ann.files.appendFile("log", noise(600 * KB));
    await ann.files.rename("log", "log.1");
    if (appends > 1) await ann.files.appendFile("log.1", "more");
    await world.wait(1000);
    await ann.stop("kill");
    await world.wait(5000);
    expect(await tree(bob)).toMatchObject({ log: "today" });
  });

scenario("a lock file that a power loss has dropped can be made again", async (world) => {
  const [ann] = await colleagues(world, { other: "" });
  await ann.files.open("lock", "wx");
  await ann.restart("power");
  await world.wait(1000);
  expect(await ann.files.readdir("/")).toEqual(["other"]);
  await (await ann.files.open("lock", "wx")).close();
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ lock: "", other: "" });
});
