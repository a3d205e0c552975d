/**
 * A topology's helper process. It carries IP packets between TUN devices, through the link model, for whatever this kernel's
 * tc cannot do. If the topology's process dies, it removes the namespaces.
 */
import { node as native } from "koffi";
import { Link } from "../../platform/link/link.js";
import type { LinkSpec } from "../../platform/link/spec.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { messageOf, SetupError } from "../../protocol/errors.js";
import { serveParent } from "../child.js";
import { FineClock } from "./fine-clock.js";
import { removeNamespaces } from "./namespaces.js";
import { TUN, type Way } from "./shaping.js";
import { inNamespace, openTun, read, write } from "./system.js";

/** So that a flood in one direction does not make timers late. */
const MAX_PACKETS_PER_TURN = 32;

const topology = process.argv[2] ?? "";
const clock = new FineClock();
const scratch = Buffer.allocUnsafe(65536);
const links = new Map<string, Link>();
/** Polling stops if these are collected. */
const polls: native.PollHandle[] = [];

function carry(link: Link, way: Way, from: number, to: number): void {
  const take = (): void => {
    for (let count = 0; count < MAX_PACKETS_PER_TURN; count++) {
      const length = read(from, scratch, scratch.length);
      if (length <= 0) return;
      const packet = Buffer.from(scratch.subarray(0, length));
      link.carry(way, length, () => void write(to, packet, length));
    }
  };
  polls.push(native.poll(from, { readable: true }, take));
}

function openDevices(router: string): Record<Way, number> {
  try {
    return inNamespace(router, () => ({ up: openTun(TUN.up), down: openTun(TUN.down) }));
  } catch (error) {
    throw new SetupError(
      `this link needs TUN devices (${messageOf(error)}); run "modprobe tun", or start the container with --device /dev/net/tun`,
    );
  }
}

const api = {
  ready(): void {},
  /** The first call for a router makes its TUN devices. What goes into either of them comes out of the other. */
  shape(router: string, spec: LinkSpec, seed: number): void {
    const known = links.get(router);
    if (known) {
      known.reshape(spec);
      return;
    }
    const { up, down } = openDevices(router);
    const link = new Link(clock, new SeededRandom(seed), spec);
    links.set(router, link);
    carry(link, "up", up, down);
    carry(link, "down", down, up);
  },
};
export type RelayApi = typeof api;

serveParent(api, () => removeNamespaces((name) => name.startsWith(`${topology}-`)));
