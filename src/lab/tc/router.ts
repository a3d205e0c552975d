/**
 * One client's link: a namespace between the two hosts, so that a sender learns of the queue only by delay and loss.
 *
 *     near: eth0 ===== to-near :router: to-far ===== linkN :far
 *                              |      |
 *                        relay-up    relay-down
 */
import type { LinkSpec } from "../../platform/link/spec.js";
import type { Host } from "./host.js";
import { configure, type Words } from "./iproute.js";
import { addNamespaces, enable } from "./namespaces.js";
import { type Shaping, shapingOf, TUN, UNSHAPED, VETH, WAYS, type Way } from "./shaping.js";

const NEAR_DEVICE = "eth0";
/** Without ARP a device sends frames to its own address, so with one address for all, only IP crosses a link. */
const POINT_TO_POINT = ["address", "02:00:00:00:00:01"];
const ROUTING_TABLE: Record<Way, number> = { up: 1, down: 2 };
const ARRIVES_BY: Record<Way, string> = { up: VETH.down, down: VETH.up };
/** Packets that wait for the relay to read them. */
const TUN_QUEUE_PACKETS = 10_000;
const DEFAULT_SEGMENTS = 65535;

export interface RouterPlan {
  readonly namespace: string;
  readonly near: Host;
  readonly far: Host;
  readonly farDevice: string;
  readonly hasNetem: boolean;
  /** Gives the relay its part. The first call makes the TUN devices. */
  relay(spec: LinkSpec): Promise<void>;
}

function activate(device: string, peer: Host): Words[] {
  return [
    ["link", "set", device, "arp", "off", "up"],
    ["route", "add", peer.address, "dev", device],
  ];
}

function isOnVeth({ devices }: Shaping): boolean {
  return devices.includes(VETH.up);
}

export class Router {
  private shaping = UNSHAPED;
  private hasTuns = false;

  constructor(private readonly plan: RouterPlan) {}

  get method(): string {
    return this.shaping.method;
  }

  /** Makes its namespace and the near host's, and joins them to the far one. */
  async build(): Promise<void> {
    const { namespace, near, far, farDevice } = this.plan;
    await addNamespaces([namespace, near.namespace]);
    enable(namespace, "ipv4/ip_forward");
    const veth = (device: string, peer: string, host: Host): Words => [
      ...["link", "add", "name", device, ...POINT_TO_POINT, "type", "veth"],
      ...["peer", "name", peer, ...POINT_TO_POINT, "netns", host.namespace],
    ];
    await configure("ip", namespace, [
      veth(VETH.down, NEAR_DEVICE, near),
      veth(VETH.up, farDevice, far),
      ...activate(VETH.down, near),
      ...activate(VETH.up, far),
    ]);
    await configure("ip", far.namespace, [
      ["address", "add", far.address, "dev", farDevice],
      ...activate(farDevice, near),
    ]);
    await configure("ip", near.namespace, [
      ["link", "set", "lo", "up"],
      ["address", "add", near.address, "dev", NEAR_DEVICE],
      ...activate(NEAR_DEVICE, far),
    ]);
  }

  /** Packets in the kernel's queues are lost. */
  async reshape(spec: LinkSpec | undefined): Promise<void> {
    const { namespace, hasNetem, relay } = this.plan;
    const [old, next] = [this.shaping, shapingOf(spec, hasNetem)];
    if (next.relayed) await relay(next.relayed);
    if (next.relayed && !this.hasTuns) await this.activateTuns();
    if (isOnVeth(old) !== isOnVeth(next)) await this.limitSegments(isOnVeth(next) ? 1 : DEFAULT_SEGMENTS);
    const removals = old.devices.map((device) => ["qdisc", "delete", "dev", device, "root"]);
    await configure("tc", namespace, [...removals, ...next.commands]);
    if (!old.relayed !== !next.relayed) await this.divert(next.relayed ? "add" : "delete");
    this.shaping = next;
  }

  private async activateTuns(): Promise<void> {
    const commands = WAYS.flatMap((way) => [
      ["link", "set", TUN[way], "txqueuelen", TUN_QUEUE_PACKETS, "up"],
      ["route", "add", "default", "dev", TUN[way], "table", ROUTING_TABLE[way]],
    ]);
    await configure("ip", this.plan.namespace, commands);
    this.hasTuns = true;
  }

  /** Sends what comes from the hosts to the relay. What comes back from it takes the ordinary routes. */
  private divert(change: "add" | "delete"): Promise<void> {
    const rules = WAYS.map((way) => ["rule", change, "iif", ARRIVES_BY[way], "table", ROUTING_TABLE[way]]);
    return configure("ip", this.plan.namespace, rules);
  }

  /** A veth passes up to 64 KB of TCP as one packet, which netem would lose as one. A TUN device splits it. */
  private async limitSegments(count: number): Promise<void> {
    const { near, far, farDevice } = this.plan;
    await configure("ip", near.namespace, [["link", "set", NEAR_DEVICE, "gso_max_segs", count]]);
    await configure("ip", far.namespace, [["link", "set", farDevice, "gso_max_segs", count]]);
  }
}
