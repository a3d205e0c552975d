import { describe, expect, it } from "vitest";
import { parseLinkSpec } from "../platform/link/spec.js";
import { startCubic } from "./testing/cubic.js";
import { goodput, KB, receivedBy, serveReads, stream, timeReads } from "./testing/load.js";
import { World } from "./testing/pair.js";

const MB = KB * KB;

/** Connects on a fast, near link, so that everything learned in the handshake is wrong. */
async function setUp(link: string) {
  const world = new World("8MB/s,2ms");
  const pair = await world.pair();
  const read = serveReads(world, pair);
  await world.clock.run(read());
  await world.clock.advance(100);
  world.clientHost.reshape(link);
  return { world, read, ...pair };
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

  it("goes on starting when the path turns out longer than at the handshake", async () => {
    const { world, client, server } = await setUp("1MB/s,50ms");
    // With this in flight, the bulk data that follows cannot begin with a sounding.
    client.send(Buffer.alloc(1000), { priority: 4 });
    await world.clock.advance(1);
    stream(client);
    await world.clock.advance(400);
    expect(await goodput(world, server, 200)).toBeGreaterThan(0.85 * MB);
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

  it("keeps reads quick on a link whose rate swings and stalls", async () => {
    const table = "0s 600KB/s\n1s 100KB/s\n2s 0KB/s\n2.2s 400KB/s\n3.5s 50KB/s\n4s 250KB/s";
    const { world, read, client } = await setUp("1MB/s");
    world.clientHost.reshape(parseLinkSpec("1MB/s,50ms,up=table,queue=256KB", () => table));
    stream(client);
    const { p90Ms, up } = await timeReads(world, read, 50);
    expect(p90Ms).toBeLessThan(400);
    expect(up).toBeGreaterThan(200 * KB);
  });

  it("neither starves nor is starved beside CUBIC, and shortens the queue again afterwards", async () => {
    const { world, read, client, server } = await setUp("512KB/s,50ms,queue=250ms");
    stream(client);
    await world.clock.advance(3000);
    const cubic = await startCubic(world);
    expect(await goodput(world, server, 20_000)).toBeGreaterThan(0.2 * 512 * KB);
    expect(cubic.deliveredBytes / 20).toBeGreaterThan(0.4 * 512 * KB);
    cubic.isStopped = true;
    await world.clock.advance(4000);
    expect((await timeReads(world, read, 10)).p90Ms).toBeLessThan(100);
  });

  it("shares evenly with a flow that starts later", async () => {
    const { world, client, server } = await setUp("512KB/s,50ms");
    stream(client);
    await world.clock.advance(3000);
    const second = await world.connect();
    serveReads(world, second);
    stream(second.client);
    await world.clock.advance(4000);
    const before = receivedBy(second.server);
    const first = await goodput(world, server, 10_000);
    expect(Math.min(first, (receivedBy(second.server) - before) / 10)).toBeGreaterThan(0.4 * 512 * KB);
    expect(client.stats().roundTripMs).toBeLessThan(120);
  });
});
