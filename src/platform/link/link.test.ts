import { describe, expect, it } from "vitest";
import { SimulatedNetwork } from "../simulated/network.js";
import { SeededRandom } from "../simulated/seeded-random.js";
import { VirtualClock } from "../simulated/virtual-clock.js";
import { Link } from "./link.js";
import { ShapedNetwork } from "./shaped-network.js";
import { LINK_PROFILES, parseLinkSpec } from "./spec.js";

/** When each of some packets, all sent at once, arrives. */
async function arrivals(text: string, ways: ("up" | "down")[], bytes: number, file = "") {
  const clock = new VirtualClock();
  const link = new Link(
    clock,
    new SeededRandom(1),
    parseLinkSpec(text, () => file),
  );
  const times: number[] = [];
  for (const way of ways) link.carry(way, bytes, () => times.push(Math.round(clock.nowMs())));
  await clock.advance(100_000);
  return times;
}

const up = (count: number) => new Array<"up">(count).fill("up");

describe("a link spec", () => {
  it("takes every option, alone or after a profile", () => {
    expect(parseLinkSpec("256KB/s, 50ms, up=64KB/s, loss=2%, queue=32KB, half-duplex")).toEqual({
      down: { kind: "constant", bytesPerSecond: 262_144 },
      up: { kind: "constant", bytesPerSecond: 65_536 },
      roundTripMs: 50,
      loss: 0.02,
      queue: { bytes: 32_768 },
      halfDuplex: true,
    });
    for (const name of LINK_PROFILES.keys()) expect(parseLinkSpec(`${name},7ms`).roundTripMs).toBe(7);
  });

  it.each([
    ["256,50ms", "not a rate"],
    ["5g", "one of modem, 2g"],
    ["0KB/s", "above zero"],
    ["fast", "3g"],
    ["1MB/s,50", "not a duration"],
    ["1MB/s,loss=2", "percentage"],
    ["1MB/s,jitter=2ms", "unknown option"],
  ])("%s is refused", (text, message) => expect(() => parseLinkSpec(text)).toThrow(message));

  it.each([
    ["", "carries nothing"],
    ["0s 0KB/s", "carries nothing"],
    ["5\n3", "line 2: times must rise"],
    ["1s 5KB/s", "starts at 0s"],
    ["0s 5KB/s\n7", "line 2: expected a time and a rate"],
  ])("the trace %j is refused", (file, message) => expect(() => parseLinkSpec("file", () => file)).toThrow(message));
});

describe("a link", () => {
  it("serialises, delays, and drops what overflows its queue", async () => {
    expect(await arrivals("100KB/s,50ms,queue=30ms", up(5), 1024)).toEqual([35, 45, 55]);
  });

  it("shares one medium only when half duplex", async () => {
    expect(await arrivals("100KB/s", ["up", "down", "up"], 1024)).toEqual([10, 10, 20]);
    expect(await arrivals("100KB/s,half-duplex", ["up", "down", "up"], 1024)).toEqual([10, 20, 30]);
  });

  it("loses the stated part", async () => {
    expect((await arrivals("100MB/s,loss=10%", up(5000), 100)).length).toBeCloseTo(4500, -2);
  });

  it("follows a Mahimahi trace and a table, and repeats them", async () => {
    expect(await arrivals("file", up(5), 1000, "10\n40\n")).toEqual([10, 40, 40, 50, 80]);
    const table = "0s 2KB/s\n1s 0KB/s # a tunnel\n2s 1KB/s";
    expect(await arrivals("file,queue=1MB", up(4), 1024, table)).toEqual([500, 1000, 3000, 3500]);
  });
});

it("a shaped network counts headers, and delivers what was sent before a close", async () => {
  const [clock, random] = [new VirtualClock(), new SeededRandom(1)];
  const network = new SimulatedNetwork(clock, random);
  const far = await network.host("10.0.0.1").bind({ host: "10.0.0.1", port: 9 });
  const shaped = new ShapedNetwork(network.host("10.0.0.2"), clock, random, parseLinkSpec("10KB/s,40ms"));
  const near = await shaped.bind({ host: "0.0.0.0", port: 0 });
  const times: number[] = [];
  far.onDatagram((datagram, from) => {
    times.push(Math.round(clock.nowMs()));
    far.send(datagram, from);
  });
  near.onDatagram((datagram, from) => {
    near.send(datagram, from);
    void near.close();
  });
  near.send(Buffer.alloc(1024 - 28), far.address);
  await clock.advance(5000);
  expect(times).toEqual([120, 360]);
});
