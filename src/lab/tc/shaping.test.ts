import { describe, expect, it } from "vitest";
import { parseLinkSpec } from "../../platform/link/spec.js";
import { shapingOf } from "./shaping.js";

const TRACES: Record<string, string> = { table: "0s 1MB/s\n1s 2MB/s", mahimahi: "1\n2\n" };

function shaping(text: string, hasNetem: boolean) {
  const { commands, ...rest } = shapingOf(
    parseLinkSpec(text, (name) => TRACES[name]!),
    hasNetem,
  );
  return { ...rest, commands: commands.map((words) => words.join(" ")) };
}

describe("the shaping of a link", () => {
  it("is tbf alone without delay or loss, and does not charge for Ethernet", () => {
    expect(shaping("2MB/s,up=8kbit/s,queue=250ms", true)).toEqual({
      method: "tbf",
      devices: ["to-far", "to-near"],
      commands: [
        "qdisc add dev to-far root handle 1: stab overhead -14 tbf rate 8000bit burst 1600 limit 3000",
        "qdisc add dev to-near root handle 1: stab overhead -14 tbf rate 16777216bit burst 4194 limit 524288",
      ],
    });
  });

  it("uses netem where there is one, with half of the round trip in each direction", () => {
    const { commands, relayed } = shaping("256KB/s,0.5ms,up=64KB/s,loss=1.5%,queue=32KB", true);
    expect(relayed).toBeUndefined();
    expect(commands).toEqual([
      "qdisc add dev to-far root handle 1: stab overhead -14 netem limit 2147483647 delay 250us loss random 1.500000%",
      "qdisc add dev to-far parent 1:1 handle 2: tbf rate 524288bit burst 1600 limit 32768",
      "qdisc add dev to-near root handle 1: stab overhead -14 netem limit 2147483647 delay 250us loss random 1.500000%",
      "qdisc add dev to-near parent 1:1 handle 2: tbf rate 2097152bit burst 1600 limit 32768",
    ]);
  });

  it("otherwise leaves only delay and loss to the relay", () => {
    const { commands, relayed } = shaping("256KB/s,50ms,loss=2%", false);
    expect(commands).toEqual([
      "qdisc add dev relay-up root handle 1: tbf rate 2097152bit burst 1600 limit 262144",
      "qdisc add dev relay-down root handle 1: tbf rate 2097152bit burst 1600 limit 262144",
    ]);
    expect(relayed).toMatchObject({ roundTripMs: 50, loss: 0.02, queue: { bytes: Number.POSITIVE_INFINITY } });
  });

  it.each(["wifi", "table,20ms", "1MB/s,up=mahimahi", "10B/s"])("leaves all of %s to the relay", (text) => {
    const { commands, relayed } = shaping(text, true);
    expect(commands).toEqual([]);
    expect(relayed).toEqual(parseLinkSpec(text, (name) => TRACES[name]!));
  });

  it("refuses a round trip that tc cannot hold", () => {
    expect(() => shaping("1MB/s,10min", true)).toThrow("at most 60s");
  });
});
