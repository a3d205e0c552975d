/** Divides a link's work between the router's queueing disciplines and the relay. It runs nothing itself. */
import { queueBytesOf } from "../../platform/link/link.js";
import type { LinkSpec } from "../../platform/link/spec.js";
import { SetupError } from "../../protocol/errors.js";
import type { Words } from "./iproute.js";

export type Way = "up" | "down";
export const WAYS: readonly Way[] = ["up", "down"];

/** The router's devices by which packets of each direction leave: for the hosts, and for the relay. */
export const VETH: Record<Way, string> = { up: "to-far", down: "to-near" };
export const TUN: Record<Way, string> = { up: "relay-up", down: "relay-down" };

const MAX_ROUND_TRIP_MS = 60_000;
/** A bucket must hold a full frame, and what gathers while the kernel's timer is late. */
const MIN_BURST_BYTES = 1600;
const BURST_MS = 2;
/** tc keeps a bucket's time and sizes in 32 bits, which rates outside these would overflow. */
const MIN_TBF_RATE = 100;
const MAX_TBF_RATE = 2 ** 36;
const MAX_LIMIT = 2 ** 31 - 1;
/** A SPEC's rates count IP packets. */
const WITHOUT_ETHERNET_HEADER = ["stab", "overhead", -14];
const UNLIMITED = { kind: "constant", bytesPerSecond: 2 ** 40 } as const;

export interface Shaping {
  /** For people. */
  readonly method: string;
  /** The router's devices that get a queueing discipline, and the `tc` commands that add those. */
  readonly devices: readonly string[];
  readonly commands: readonly Words[];
  /** What the relay does, if packets go through it. */
  readonly relayed?: LinkSpec;
}

export const UNSHAPED: Shaping = { method: "nothing", devices: [], commands: [] };

function tbf(spec: LinkSpec, bytesPerSecond: number): Words {
  const burst = Math.max(MIN_BURST_BYTES, Math.round((bytesPerSecond * BURST_MS) / 1000));
  const limit = Math.min(MAX_LIMIT, Math.round(queueBytesOf(spec.queue, bytesPerSecond)));
  return ["tbf", "rate", `${Math.round(bytesPerSecond * 8)}bit`, "burst", burst, "limit", limit];
}

/** Its limit counts the packets that are being delayed, and must never be what drops one: the queue is the bucket's. */
function netem(spec: LinkSpec): Words {
  const delay = `${Math.round(spec.roundTripMs * 500)}us`;
  const loss = spec.loss > 0 ? ["loss", "random", `${(spec.loss * 100).toFixed(6)}%`] : [];
  return ["netem", "limit", MAX_LIMIT, "delay", delay, ...loss];
}

/** Undefined unless a token bucket in each direction can do the link's transmitting. */
function steadyRates({ up, down, halfDuplex }: LinkSpec): Record<Way, number> | undefined {
  if (halfDuplex || up.kind !== "constant" || down.kind !== "constant") return undefined;
  const rates = { up: up.bytesPerSecond, down: down.bytesPerSecond };
  return WAYS.every((way) => rates[way] >= MIN_TBF_RATE && rates[way] <= MAX_TBF_RATE) ? rates : undefined;
}

export function shapingOf(spec: LinkSpec | undefined, hasNetem: boolean): Shaping {
  if (!spec) return UNSHAPED;
  if (spec.roundTripMs > MAX_ROUND_TRIP_MS)
    throw new SetupError(`a link that tc shapes has a round trip of at most ${MAX_ROUND_TRIP_MS / 1000}s; shorten it`);
  const rates = steadyRates(spec);
  if (!rates) return { ...UNSHAPED, method: "the relay", relayed: spec };
  const on = (devices: Record<Way, string>, qdiscs: (bucket: Words) => Words[]): Omit<Shaping, "method"> => ({
    devices: WAYS.map((way) => devices[way]),
    commands: WAYS.flatMap((way) =>
      qdiscs(tbf(spec, rates[way])).map((qdisc) => ["qdisc", "add", "dev", devices[way], ...qdisc]),
    ),
  });
  const root = ["root", "handle", "1:"];
  if (spec.roundTripMs === 0 && spec.loss === 0)
    return { method: "tbf", ...on(VETH, (bucket) => [[...root, ...WITHOUT_ETHERNET_HEADER, ...bucket]]) };
  if (hasNetem) {
    const delayThenQueue = (bucket: Words): Words[] => [
      [...root, ...WITHOUT_ETHERNET_HEADER, ...netem(spec)],
      ["parent", "1:1", "handle", "2:", ...bucket],
    ];
    return { method: "netem and tbf", ...on(VETH, delayThenQueue) };
  }
  const relayed = { ...spec, up: UNLIMITED, down: UNLIMITED, queue: { bytes: Number.POSITIVE_INFINITY } };
  return { method: "tbf and the relay", relayed, ...on(TUN, (bucket) => [[...root, ...bucket]]) };
}
