import { describe, expect, it } from "vitest";
import { parseLinkSpec } from "../platform/link/spec.js";
import { SeededRandom } from "../platform/simulated/seeded-random.js";
import { DEFAULT_POLICY } from "./limits.js";
import type { Load } from "./testing/busy-host.js";
import { startCubic } from "./testing/cubic.js";
import { goodput, KB, receivedBy, serveReads, stream, timeReads } from "./testing/load.js";
import { contendingRadio, policer, sleepingRadio } from "./testing/obstacles.js";
import { SERVER, World } from "./testing/pair.js";

const MB = KB * KB;

/** Connects on a fast, near link, so that everything learned in the handshake is wrong. */
async function setUp(link: string, load?: Load) {
  const world = new World("8MB/s,2ms");
  world.load = load;
  const pair = await world.pair();
  const read = serveReads(world, pair);
  await world.clock.run(read());
  await world.clock.advance(100);
  world.clientHost.reshape(link);
  return { world, read, ...pair };
}

/** A Mahimahi trace of 20 s: spells of 20 to 100 ms, each at its own rate, and one in eight of them silent. */
function burstySlots(random: SeededRandom): number[] {
  const timesMs: number[] = [];
  for (let atMs = 1; atMs < 20_000; ) {
    const endMs = atMs + 20 + 80 * random.fraction();
    const slotsPerMs = random.fraction() < 1 / 8 ? 0 : 0.05 + 0.3 * random.fraction();
    for (; atMs < endMs; atMs++) if (random.fraction() < slotsPerMs) timesMs.push(atMs);
  }
  return timesMs;
}

describe("rate control", () => {
  it.each([
    ["256KB/s,50ms", "up", 256, 115],
    ["256KB/s,50ms", "down", 256, 115],
    ["8KB/s,50ms", "up", 8, 2200],
    ["512KB/s,600ms", "up", 512, 850],
    ["2MB/s,50ms,up=100KB/s", "up", 100, 115],
    ["2MB/s,50ms,up=100KB/s", "down", 2048, 80],
  ] as const)("fills %s going %s, and keeps small reads quick", async (link, way, rateKb, p90Ms) => {
    const { world, read, client, server } = await setUp(link);
    if (way === "up") stream(client, 4);
    else stream(server, 1);
    await world.clock.advance(rateKb < 2048 ? 8000 : 2000);
    const figures = await timeReads(world, read, 20);
    expect(figures.p90Ms).toBeLessThan(p90Ms);
    expect(figures[way]).toBeGreaterThan(0.85 * rateKb * KB);
  });

  it("fills a long, fat link with a short queue", async () => {
    const { world, client, server } = await setUp("100Mbit/s,200ms");
    stream(client, 4, MB);
    await world.clock.advance(3500);
    expect(await goodput(world, server, 1200)).toBeGreaterThan(0.85 * 12.5e6);
    expect(client.stats().roundTripMs).toBeLessThan(250);
  });

  it("reaches the link's rate within a few round trips", async () => {
    const { world, client, server } = await setUp("1MB/s,50ms");
    stream(client);
    await world.clock.advance(180);
    expect(await goodput(world, server, 200)).toBeGreaterThan(0.85 * MB);
  });

  it("fills a link of 300 packets in four round trips, although urgent messages are about", async () => {
    const { world, read, client, server } = await setUp("4MB/s,100ms");
    await world.clock.run(read());
    stream(server, 4, 64 * KB, 32);
    server.send(Buffer.alloc(100), { priority: 1 });
    await world.clock.advance(450);
    expect(await goodput(world, client, 500)).toBeGreaterThan(0.88 * 4 * MB);
  });

  it("goes on starting when the path turns out longer than at the handshake", async () => {
    const { world, client, server } = await setUp("1MB/s,50ms");
    // With this in flight, the bulk data that follows cannot begin with a sounding.
    client.send(Buffer.alloc(1000), { priority: 4 });
    await world.clock.advance(1);
    stream(client);
    await world.clock.advance(400);
    expect(await goodput(world, server, 200)).toBeGreaterThan(0.85 * MB);
  });

  it("keeps the floor of a longer path, wherever the first beat falls", async () => {
    for (let phaseMs = 0; phaseMs < 1024; phaseMs += 128) {
      const { world, read, client, server } = await setUp("8MB/s,2ms");
      await world.clock.advance(phaseMs);
      await world.clock.run(read());
      world.clientHost.reshape("1MB/s,80ms");
      await world.clock.run(read());
      await world.clock.advance(100);
      stream(server);
      await world.clock.advance(500);
      expect(await goodput(world, client, 1000), `after ${phaseMs} ms`).toBeGreaterThan(0.75 * MB);
    }
  });

  it("follows a link that falls tenfold and recovers", async () => {
    const { world, client, server } = await setUp("1000KB/s,50ms");
    stream(client);
    for (const rateKb of [1000, 100, 1000]) {
      world.clientHost.reshape(`${rateKb}KB/s,50ms`);
      await world.clock.advance(2000);
      expect(await goodput(world, server, 2000)).toBeGreaterThan(0.85 * rateKb * KB);
      const { bandwidthBytesPerSecond, roundTripMs } = client.stats();
      expect(Math.abs(bandwidthBytesPerSecond / KB / rateKb - 1)).toBeLessThan(0.2);
      expect(roundTripMs).toBeLessThan(110);
    }
    expect(server.stats().receiveBytesPerSecond / KB).toBeCloseTo(1000, -2);
  });

  it("does not take a longer path for a queue", async () => {
    const { world, client, server } = await setUp("1MB/s,10ms");
    stream(client);
    await world.clock.advance(1500);
    world.clientHost.reshape("1MB/s,150ms");
    await world.clock.advance(4000);
    expect(await goodput(world, server, 2000)).toBeGreaterThan(0.85 * MB);
    expect(client.stats().minRoundTripMs).toBeCloseTo(150, -1);
  });

  it.each([
    ["1MB/s,100ms,loss=2%", 0.83],
    ["1MB/s,50ms,loss=10%", 0.7],
  ])("does not take the random loss of %s for congestion", async (link, share) => {
    const { world, client, server } = await setUp(link);
    stream(client);
    expect(await goodput(world, server, 10_000)).toBeGreaterThan(share * MB);
  });

  it("does not flood a shallow buffer", async () => {
    const { world, client, server } = await setUp("1MB/s,50ms,queue=4KB");
    stream(client);
    await world.clock.advance(4000);
    const before = world.clientHost.sentBytes;
    expect(await goodput(world, server, 5000)).toBeGreaterThan(0.85 * MB);
    expect((world.clientHost.sentBytes - before) / 5).toBeLessThan(1.15 * MB);
  });

  it.each([
    [8, "50ms,queue=20KB"],
    [10, "30ms,queue=40KB"],
    [4, "100ms,queue=16KB"],
  ])("does not collapse at %i MB/s with a buffer of a few milliseconds", async (rateMb, link) => {
    const { world, client, server } = await setUp(`${rateMb}MB/s,${link}`);
    stream(client, 4, MB);
    await world.clock.advance(1200);
    expect(await goodput(world, server, 2000)).toBeGreaterThan(0.75 * rateMb * MB);
  });

  it.each([
    [1024, "40ms,queue=10ms", 110],
    [256, "50ms,queue=20ms", 220],
  ])("keeps reads quick beside a download at %i KB/s that overflows its queue", async (rateKb, link, p90Ms) => {
    const { world, read, server } = await setUp(`${rateKb}KB/s,${link}`);
    stream(server, 1, 64 * KB, 16);
    await world.clock.advance(3000);
    const figures = await timeReads(world, read, 20);
    expect(figures.p90Ms).toBeLessThan(p90Ms);
    expect(figures.down).toBeGreaterThan(0.9 * rateKb * KB);
  });

  it.each([8, 64])("does not flood a slow policer that allows bursts of %i KB", async (burstKb) => {
    const { world, read, server } = await setUp("6MB/s,80ms");
    world.obstacles.down.before = policer(world.clock, 64 * KB, burstKb * KB);
    let offeredBytes = 0;
    world.tap = (datagram, to) => {
      if (to.host !== SERVER.host) offeredBytes += datagram.length;
    };
    stream(server, 4);
    await world.clock.advance(8000);
    const [startMs, sentBefore] = [world.clock.nowMs(), offeredBytes];
    const { p90Ms, down } = await timeReads(world, read, 50);
    expect((1000 * (offeredBytes - sentBefore)) / (world.clock.nowMs() - startMs)).toBeLessThan(1.3 * 64 * KB);
    expect(down).toBeGreaterThan(0.9 * 64 * KB);
    expect(p90Ms).toBeLessThan(500);
  });

  it("follows a policer that falls tenfold and recovers", async () => {
    const { world, client, server } = await setUp("2000KB/s,50ms,queue=8KB");
    stream(client);
    for (const rateKb of [2000, 200, 2000]) {
      world.clientHost.reshape(`${rateKb}KB/s,50ms,queue=8KB`);
      await world.clock.advance(3000);
      const before = world.clientHost.sentBytes;
      expect(await goodput(world, server, 2000)).toBeGreaterThan(0.8 * rateKb * KB);
      expect((world.clientHost.sentBytes - before) / 2).toBeLessThan(1.2 * rateKb * KB);
    }
  });

  it("keeps reads quick on a link whose rate swings and stalls", async () => {
    const table = "0s 600KB/s\n1s 100KB/s\n2s 0KB/s\n2.2s 400KB/s\n3.5s 50KB/s\n4s 250KB/s";
    const { world, read, client } = await setUp("1MB/s");
    world.clientHost.reshape(parseLinkSpec("1MB/s,50ms,up=table,queue=256KB", () => table));
    stream(client);
    const { p90Ms, up } = await timeReads(world, read, 50);
    expect(p90Ms).toBeLessThan(400);
    expect(up).toBeGreaterThan(200 * KB);
  });

  it("uses most of a synthetic cellular link, which serves in bursts", async () => {
    const { world, read, client } = await setUp("1MB/s");
    const timesMs = burstySlots(new SeededRandom(1));
    world.clientHost.reshape({ ...parseLinkSpec("1MB/s,50ms,queue=256KB"), up: { kind: "slots", timesMs } });
    stream(client);
    const { p90Ms, up } = await timeReads(world, read, 60);
    expect(p90Ms).toBeLessThan(300);
    expect(up).toBeGreaterThan((0.65 * 1500 * 1000 * timesMs.length) / (timesMs.at(-1) ?? 1));
  });

  it("is back at the link's rate as soon as a stall is over", async () => {
    const { world, client, server } = await setUp("1MB/s");
    const table = "0s 400KB/s\n2s 0KB/s\n3s 400KB/s\n9s 400KB/s";
    world.clientHost.reshape(parseLinkSpec("1MB/s,200ms,up=table,queue=256KB", () => table));
    stream(client);
    await world.clock.advance(3100);
    expect(await goodput(world, server, 800)).toBeGreaterThan(0.75 * 400 * KB);
  });

  it("does not pause for a stall that is over, wherever the beat falls", async () => {
    for (let phaseMs = 0; phaseMs < 2048; phaseMs += 128) {
      const { world, client, server } = await setUp("1MB/s");
      await world.clock.advance(phaseMs);
      const table = "0s 1000KB/s\n1s 0KB/s\n3s 1000KB/s\n9s 1000KB/s";
      world.clientHost.reshape(parseLinkSpec("1MB/s,80ms,up=table,queue=256KB", () => table));
      stream(client);
      await world.clock.advance(3300);
      expect(await goodput(world, server, 700), `after ${phaseMs} ms`).toBeGreaterThan(600 * KB);
    }
  });

  it("does not yield to one small read after another on a long link that jitters both ways", async () => {
    const { world, read, client } = await setUp("600KB/s,600ms");
    for (const way of Object.values(world.obstacles)) way.after = contendingRadio(world.clock, world.random.fork(), 15);
    stream(client, 4, 256 * KB, 16);
    await world.clock.advance(8000);
    const { p90Ms, up } = await timeReads(world, read, 40);
    expect(up).toBeGreaterThan(0.85 * 600 * KB);
    expect(p90Ms).toBeLessThan(800);
  });

  it("fills both directions when the uplink is a twentieth of the downlink", async () => {
    const { world, read, client, server } = await setUp("2000KB/s,50ms,up=100KB/s");
    stream(client, 4);
    stream(server, 2);
    await world.clock.advance(3000);
    const { p90Ms, up, down } = await timeReads(world, read, 15);
    expect(p90Ms).toBeLessThan(140);
    expect(up).toBeGreaterThan(0.85 * 100 * KB);
    expect(down).toBeGreaterThan(0.85 * 2000 * KB);
  });
});

describe("on a link that holds packets", () => {
  async function upload({ world, read, client }: Awaited<ReturnType<typeof setUp>>) {
    stream(client, 4, 256 * KB, 16);
    await world.clock.advance(4000);
    return timeReads(world, read, 30);
  }

  it.each([
    [20, "before", 0.85, 80],
    [50, "before", 0.8, 150],
    [50, "after", 0.85, 130],
    [100, "before", 0.75, 240],
    [100, "after", 0.75, 240],
  ] as const)("keeps a radio busy that wakes every %i ms, %s the bottleneck", async (periodMs, place, use, p90Ms) => {
    const setup = await setUp("2MB/s,20ms");
    setup.world.obstacles.up[place] = sleepingRadio(setup.world.clock, periodMs);
    const figures = await upload(setup);
    expect(figures.up).toBeGreaterThan(use * 2 * MB);
    expect(figures.p90Ms).toBeLessThan(p90Ms);
  });

  it("keeps a radio busy that waits for the air", async () => {
    const setup = await setUp("4MB/s,10ms");
    const { clock, obstacles, random } = setup.world;
    for (const way of Object.values(obstacles)) way.before = contendingRadio(clock, random.fork(), 8);
    const { up, p90Ms } = await upload(setup);
    expect(up).toBeGreaterThan(0.8 * 4 * MB);
    expect(p90Ms).toBeLessThan(80);
  });

  it("shortens its queue again when the radio stays awake", async () => {
    const setup = await setUp("2MB/s,20ms");
    setup.world.obstacles.up.before = sleepingRadio(setup.world.clock, 100);
    await upload(setup);
    delete setup.world.obstacles.up.before;
    await setup.world.clock.advance(6000);
    expect((await timeReads(setup.world, setup.read, 10)).p90Ms).toBeLessThan(45);
  });
});

describe("with a stream each way", () => {
  /** The client's is the less urgent, and has a minimum share. `first` has been running for a while when the other starts. */
  async function contend(link: string, first: "upload" | "download" | "neither") {
    const { world, read, client, server } = await setUp(link);
    client.setPolicy({ ...DEFAULT_POLICY, minimumShares: [0, 0, 0, 0, 0.04] });
    const starts = [() => stream(client, 4), () => stream(server, 2, 64 * KB, 16)];
    for (const start of first === "download" ? starts.reverse() : starts) {
      start();
      if (first !== "neither") await world.clock.advance(2000);
    }
    return { world, read, client, server };
  }

  it.each([
    [256, "1ms", 85],
    [1024, "1ms", 45],
    [1024, "30ms", 70],
  ])("fills both directions at %i KB/s and %s, although acknowledgements queue", async (rateKb, trip, p90Ms) => {
    const { world, read } = await contend(`${rateKb}KB/s,${trip}`, "upload");
    const figures = await timeReads(world, read, 15);
    expect(Math.min(figures.up, figures.down)).toBeGreaterThan(0.94 * rateKb * KB);
    expect(figures.p90Ms).toBeLessThan(p90Ms);
  });

  it.each(["upload", "download", "neither"] as const)("tells one medium from two, with %s first", async (first) => {
    for (const link of ["512KB/s,1ms", "512KB/s,200ms"])
      for (const duplex of ["", ",half-duplex"]) {
        const { world, client, server } = await contend(link + duplex, first);
        await world.clock.advance(4000);
        const before = receivedBy(server);
        expect(await goodput(world, client, 4000), link + duplex).toBeGreaterThan(0.75 * 512 * KB);
        expect((receivedBy(server) - before) / 4, link + duplex).toBeGreaterThan((duplex ? 0.03 : 0.75) * 512 * KB);
      }
  });

  it("does not take a rival's queue on the uplink for a shared medium", async () => {
    const { world, server } = await contend("512KB/s,50ms,queue=250ms", "neither");
    await startCubic(world);
    expect(await goodput(world, server, 12_000)).toBeGreaterThan(0.2 * 512 * KB);
  });

  it("stops yielding when the medium is no longer shared, even if the path is longer", async () => {
    const { world, server } = await contend("512KB/s,10ms,half-duplex", "download");
    world.clientHost.reshape("512KB/s,80ms");
    await world.clock.advance(12_000);
    expect(await goodput(world, server, 3000)).toBeGreaterThan(0.75 * 512 * KB);
  });
});

describe("on busy hosts", () => {
  const BUSY = { stallMs: 20, everyMs: 40 };

  it("fills the link although time stamps are late", async () => {
    const { world, read, client } = await setUp("1MB/s,30ms", BUSY);
    stream(client);
    await world.clock.advance(1000);
    const { p90Ms, up } = await timeReads(world, read, 15);
    expect(p90Ms).toBeLessThan(80);
    expect(up).toBeGreaterThan(0.9 * MB);
  });

  it("keeps its window while the application has little to send", async () => {
    const { world, client, server } = await setUp("1MB/s,50ms", BUSY);
    const first = stream(client);
    await world.clock.advance(1000);
    first.isStopped = true;
    await world.clock.advance(1200);
    for (let count = 0; count < 60; count++) {
      client.send(Buffer.alloc((4 + 6 * (count % 5)) * KB), { priority: 4 });
      await world.clock.advance(30 * (count % 7));
    }
    await world.clock.advance(200);
    stream(client);
    await world.clock.advance(40);
    expect(await goodput(world, server, 100)).toBeGreaterThan(0.7 * MB);
  });

  it("keeps the receiver at work where it is the only bottleneck", async () => {
    const load = { stallMs: 20, everyMs: 50, datagramMs: 0.1 };
    const { world, client, server } = await setUp("10Gbit/s,0.1ms", load);
    stream(client, 4, MB);
    await world.clock.advance(200);
    const awake = load.everyMs / (load.everyMs + 0.625 * load.stallMs);
    expect(await goodput(world, server, 800)).toBeGreaterThan((0.8 * awake * 1200 * 1000) / load.datagramMs);
  });
});

describe("beside other flows", () => {
  it.each([
    ["50ms,queue=250ms", 100],
    ["30ms,queue=60ms", 80],
  ])("neither starves nor is starved beside CUBIC at %s, and shortens the queue afterwards", async (link, p90Ms) => {
    const { world, read, client, server } = await setUp(`512KB/s,${link}`);
    stream(client);
    await world.clock.advance(3000);
    const cubic = await startCubic(world);
    expect(await goodput(world, server, 20_000)).toBeGreaterThan(0.25 * 512 * KB);
    expect(cubic.deliveredBytes / 20).toBeGreaterThan(0.4 * 512 * KB);
    cubic.isStopped = true;
    await world.clock.advance(4000);
    expect((await timeReads(world, read, 10)).p90Ms).toBeLessThan(p90Ms);
  });

  it.each([
    [2, 80],
    [8, 130],
  ])("shares evenly among %i that start one after another, with a short queue", async (count, roundTripMs) => {
    // Each of these hosts has a clock with its own zero.
    const { world, client, server } = await setUp("512KB/s,50ms", { stallMs: 1, everyMs: 100 });
    const servers = [server];
    stream(client);
    while (servers.length < count) {
      await world.clock.advance(4600 / count);
      const late = await world.connect();
      serveReads(world, late);
      stream(late.client);
      servers.push(late.server);
    }
    await world.clock.advance(4000);
    const before = servers.map(receivedBy);
    await world.clock.advance(8000);
    const rates = servers.map((each, index) => (receivedBy(each) - (before[index] ?? 0)) / 8);
    expect(Math.min(...rates)).toBeGreaterThan((0.75 * 512 * KB) / count);
    expect(client.stats().roundTripMs).toBeLessThan(roundTripMs);
  });
});

describe("on a half-duplex link", () => {
  it.each(["upload", "download"])("a background %s yields, but for its minimum share", async (way) => {
    const { world, client, server } = await setUp("256KB/s,50ms,half-duplex");
    const [background, foreground] = way === "upload" ? [client, server] : [server, client];
    background.setPolicy({ ...DEFAULT_POLICY, minimumShares: [0, 0, 0, 0, 0.04] });
    stream(background, 4);
    await world.clock.advance(2000);
    const urgent = stream(foreground, 1, 64 * KB, 4);
    await world.clock.advance(2000);
    const before = receivedBy(foreground);
    expect(await goodput(world, background, 8000)).toBeGreaterThan(0.83 * 256 * KB);
    expect((receivedBy(foreground) - before) / 8).toBeGreaterThan(0.03 * 256 * KB);
    expect(foreground.stats().roundTripMs).toBeLessThan(130);
    urgent.isStopped = true;
    await world.clock.advance(1500);
    expect(await goodput(world, foreground, 2000)).toBeGreaterThan(0.85 * 256 * KB);
  });

  it.each([64, 128])("an upload yields at %i KB/s, where a packet takes longer than a round trip", async (rate) => {
    const { world, client, server } = await setUp(`${rate}KB/s,1ms,half-duplex`);
    client.setPolicy({ ...DEFAULT_POLICY, minimumShares: [0, 0, 0, 0, 0.04] });
    stream(client, 4);
    await world.clock.advance(2000);
    stream(server, 1, 64 * KB, 4);
    await world.clock.advance(6000);
    expect(await goodput(world, client, 30_000)).toBeGreaterThan(0.83 * rate * KB);
  });

  it("an upload yields to small reads whose replies keep it busy", async () => {
    const { world, read, client } = await setUp("256KB/s,50ms,half-duplex");
    stream(client, 4);
    await world.clock.advance(4000);
    let totalMs = 0;
    for (let count = 0; count < 60; count++) totalMs += await world.clock.run(read());
    expect(totalMs / 60).toBeLessThan(100);
  });

  it("equal priorities share it", async () => {
    const { world, client, server } = await setUp("256KB/s,50ms,half-duplex");
    stream(client);
    stream(server);
    await world.clock.advance(10_000);
    expect(Math.min(receivedBy(client), receivedBy(server)) / 10).toBeGreaterThan(0.33 * 256 * KB);
  });
});
