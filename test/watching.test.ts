/** What the pages and the metrics say, against what happens in a simulated world. */
import { expect } from "vitest";
import { DEFAULT_SETTINGS } from "../src/cachemgr/index.js";
import { History } from "../src/dashboard/history.js";
import { mountSite } from "../src/dashboard/mount-site.js";
import { serverSite } from "../src/dashboard/server-site.js";
import type { MountState } from "../src/dashboard/site.js";
import type { Laptop, World } from "../src/lab/world.js";
import { DEFAULT_PRIORITIES } from "../src/protocol/priorities.js";
import {
  colleagues,
  drained,
  FAST,
  goOffline,
  KB,
  MB,
  MINUTE,
  noise,
  outcome,
  prose,
  put,
  SLOW,
  scenario,
  until,
  wholeFile,
} from "./support/scenario.js";

function watch(world: World, { client }: Laptop, isReadOnly = false) {
  let current = DEFAULT_PRIORITIES;
  const site = mountSite({
    client,
    isReadOnly,
    mountPoint: "/mnt",
    neighbours: [],
    history: new History(world.simulation.clock, client.monitor),
    priorities: () => ({ current, loaded: DEFAULT_PRIORITIES }),
    setPriorities: (priorities) => {
      current = priorities;
      client.configure({ ...DEFAULT_SETTINGS, priorities });
    },
  });
  return {
    state: () => site.state() as Promise<MountState>,
    metrics: async () => samplesOf(await site.metrics()),
    act: (name: string, request: unknown) => site.actions.get(name)!(request),
  };
}

/** Refuses a line that Prometheus would, and a series that comes twice. */
function samplesOf(text: string): Record<string, number> {
  const samples: Record<string, number> = {};
  for (const line of text.split("\n").filter((line) => line !== "" && !/^# (HELP|TYPE) \w+ \S/.test(line))) {
    const [, series, value] = /^([a-z_]+(?:\{(?:\w+="[^"]*",?)+\})?) ([\d.e+-]+)$/.exec(line) ?? [];
    if (series === undefined || series in samples) throw new Error(`a bad line: ${line}`);
    samples[series] = Number(value);
  }
  return samples;
}

for (const [kind, make] of [
  ["noise", noise],
  ["text that compresses", prose],
] as const)
  scenario(`the time left for an upload of ${kind} is about right, and the chart shows its speed`, async (world) => {
    const ann = await world.laptop("ann", SLOW);
    const page = watch(world, ann);
    await world.wait(2000);
    expect((await page.state()).answers).toMatchObject({ safe: { tone: "good" }, lid: { headline: "Yes" } });
    for (const seed of [1, 2]) await ann.files.writeFile(`big${seed}`, make(2 * MB, seed));
    await world.wait(6000);
    const { answers, status, work, history } = await page.state();
    const saidAtMs = world.nowMs;
    expect(work.queue.at(-1)).toMatchObject({ path: "big2", level: "store-data", bytes: 2 * MB });
    expect(answers.safe.progress).toBeCloseTo(1 - (status.unsent.bytes - work.sentBytes) / (4 * MB));
    expect(answers.slow.tone).toBe("good");
    const { estimate, levels } = history.at(-1)!.up;
    for (const rate of [estimate!, levels["store-data"]]) expect(Math.abs(rate / (128 * KB) - 1)).toBeLessThan(0.25);
    await drained(world, ann);
    const saidSeconds = Number(/about (\d+) s/.exec(answers.safe.headline)![1]);
    expect(Math.abs((1000 * saidSeconds) / (world.nowMs - saidAtMs) - 1)).toBeLessThan(0.25);
  });

scenario("the reader, the writer and the server all say who is waiting on whom", async (world) => {
  const [ann, bob] = await colleagues(world, { plan: "old" }, SLOW);
  const [hers, his] = [watch(world, ann), watch(world, bob)];
  await ann.files.writeFile("plan", noise(MB));
  await world.wait(1000);
  const reading = bob.files.readFile("plan");
  await world.wait(1000);
  expect(await hers.state()).toMatchObject({
    work: { pulled: [{ path: "plan" }], queue: [{ path: "plan", level: "store-fast", state: "sending" }] },
    answers: { lid: { headline: "Not yet: a colleague is waiting" } },
  });
  expect(await his.state()).toMatchObject({
    work: { programs: [{ path: "plan", what: "contents", isWithColleague: true }] },
    answers: { slow: { headline: "A program is waiting for “plan”", detail: expect.stringContaining("colleague") } },
  });
  expect(await world.server.status()).toMatchObject({
    waits: [{ waiter: "bob", holder: "ann", what: "updates" }],
    clients: [{ deviceName: "ann", dirtyNodes: 1, sharedPromises: 2 }, { dirtyNodes: 0 }],
  });
  await reading;
  expect((await hers.state()).work).toMatchObject({ pulled: [], queue: [] });

  const [first, second] = [await ann.files.open("plan", "r+"), await bob.files.open("plan", "r+")];
  await first.handle.lock(wholeFile("write"), true);
  const locking = second.handle.lock(wholeFile("write"), true);
  await world.wait(1000);
  expect((await his.state()).work.programs).toMatchObject([{ path: "plan", what: "lock" }]);
  expect(await world.server.status()).toMatchObject({
    waits: [{ waiter: "bob", holder: "ann", what: "lock" }],
    clients: [
      { lockedFiles: 1, pulls: 1 },
      { lockedFiles: 0, pulls: 0 },
    ],
  });
  await first.close();
  await locking;
  expect((await world.server.status()).waits).toEqual([]);
});

scenario("outages are timed, and are an inconvenience only if the server was needed", async (world) => {
  await put(await world.laptop("bob", FAST), { far: "away" });
  const ann = await world.laptop("ann", FAST);
  const page = watch(world, ann);
  const outage = async (ms: number, meanwhile: () => Promise<unknown>) => {
    const endMs = world.nowMs + ms;
    ann.cut();
    await page.state();
    await world.wait(4000);
    await meanwhile();
    await world.wait(endMs - world.nowMs);
    ann.cut(false);
    await until(world, () => ann.files.status().link.state === "connected");
    await world.wait(2000);
  };
  await outage(8000, async () => {
    await ann.files.writeFile("note", "x");
    expect((await page.state()).answers).toMatchObject({
      safe: { headline: "Saved, but only on this computer" },
      slow: { headline: "No answer from the server for 4 s" },
      lid: { tone: "good" },
    });
  });
  expect(ann.client.monitor.measurements()).toMatchObject({ outageMs: { count: 1 }, inconvenienceMs: 0 });
  await outage(5 * MINUTE, async () => expect(await outcome(ann.files.readFile("far"))).toBe("EHOSTDOWN"));
  const { outageMs, inconvenienceMs, currentOutageMs } = ann.client.monitor.measurements();
  expect([outageMs.counts.slice(0, 4), currentOutageMs]).toEqual([[1, 0, 1, 0], 0]);
  expect(inconvenienceMs / MINUTE).toBeCloseTo(5, 0);

  // A device that said goodbye was not out of reach.
  await ann.stop("close");
  await world.wait(5 * MINUTE);
  expect((await world.server.status()).clients.map(({ state }) => state)).toEqual(["connected", "away"]);
  await ann.start();
  await world.wait(1000);
  const seen = (await world.server.status()).measurements.outageMs;
  expect(seen.count).toBe(1);
  expect(seen.sum / MINUTE).toBeCloseTo(5, 0);
});

scenario("an outage that ends within one attempt to connect is counted", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await world.wait(2000);
  await world.stopServer("close");
  await world.wait(5000);
  await world.startServer();
  await world.wait(10_000);
  expect(ann.client.monitor.measurements().outageMs.counts.slice(0, 2)).toEqual([1, 0]);
});

scenario("the metrics of both sides agree", async (world) => {
  await put(await world.laptop("ann", FAST), { small: noise(4 * KB) });
  const bob = await world.laptop("bob", FAST);
  for (let count = 0; count < 4; count++) await bob.files.readFile("small");
  expect(await outcome(bob.client.groups.remove("none"))).toBe("ENOENT");
  await world.wait(1000);
  const sides = {
    client: await watch(world, bob).metrics(),
    server: samplesOf(await serverSite(world.server, []).metrics()),
  };
  for (const [role, side] of [
    ["client", "made"],
    ["server", "served"],
  ] as const) {
    const removal = `side="${side}",method="removeGroup"`;
    expect(sides[role]).toMatchObject({
      [`mfs_${role}_rpc_calls_total{${removal}}`]: 1,
      [`mfs_${role}_rpc_failures_total{${removal},code="ENOENT",cause="missing"}`]: 1,
      [`mfs_${role}_rpc_duration_seconds_count{${removal}}`]: 0,
      [`mfs_${role}_transfer_size_bytes_bucket{kind="fetch",le="1024"}`]: 0,
      [`mfs_${role}_transfer_size_bytes_bucket{kind="fetch",le="8192"}`]: 1,
      [`mfs_${role}_transfer_size_bytes_bucket{kind="fetch",le="+Inf"}`]: 1,
    });
  }
  expect(sides.client).toMatchObject({
    'mfs_client_cache_lookups_total{cache="data",result="hit"}': 3,
    'mfs_client_cache_lookups_total{cache="data",result="miss"}': 1,
    'mfs_client_rpc_duration_seconds_bucket{side="made",method="read",le="0.05"}': 0,
    'mfs_client_rpc_duration_seconds_bucket{side="made",method="read",le="0.1"}': 1,
  });
  expect(sides.server['mfs_server_devices{state="connected"}']).toBe(2);
  expect(sides.server['mfs_server_cache_lookups_total{cache="metadata",result="hit"}']).toBeGreaterThan(0);
});

scenario("a new order leaves old traffic at its level, and a bad table is refused whole", async (world) => {
  const ann = await world.laptop("ann", FAST);
  const page = watch(world, ann);
  await put(ann, { big: noise(MB) });
  const order = DEFAULT_PRIORITIES.order.toReversed();
  await page.act("priorities", { ...DEFAULT_PRIORITIES, order });
  const minimumShares = { ...DEFAULT_PRIORITIES.minimumShares, fetch: 0.9 };
  await expect(page.act("priorities", { ...DEFAULT_PRIORITIES, minimumShares })).rejects.toThrow(/90%/);
  await expect(page.act("priorities", { ...DEFAULT_PRIORITIES, order: ["fetch"] })).rejects.toThrow(/each level once/);
  const { status, editedPriorities } = await page.state();
  expect(status.queues.map(({ level }) => level)).toEqual(order);
  expect(status.queues.filter(({ sentBytes }) => sentBytes > MB)).toMatchObject([{ level: "store-data" }]);
  expect(editedPriorities).toContain('order = [ "prefetch",');
  await page.act("reset-priorities", {});
  expect((await page.state()).editedPriorities).toBeUndefined();
});

scenario("a refusal, a long log and a read-only mount are told as they are", async (world) => {
  const ann = await world.laptop("ann", FAST);
  const page = watch(world, ann, true);
  await expect(page.act("settle", { id: 1, keep: "both" })).rejects.toThrow(/read-only/);
  world.serverHost.disk.capacityBytes = world.serverHost.disk.usedBytes + MB;
  expect(await outcome(put(ann, { big: noise(3 * MB) }))).toBe("EIO");
  expect(await page.state()).toMatchObject({
    answers: { safe: { tone: "bad", headline: "The server refused “big”" }, lid: { tone: "warn" } },
    work: { queue: [{ path: "big", state: "refused" }] },
  });
  await goOffline(world, ann);
  for (let count = 0; count < 150; count++) await ann.files.mkdir(`d${count}`);
  const { queue, unlistedUpdates } = (await page.state()).work;
  expect([queue.length, unlistedUpdates]).toEqual([100, 51]);
});
