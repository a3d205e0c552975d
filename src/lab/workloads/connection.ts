import { type Connection, Endpoint, generateKeyPair, type SendPolicy } from "../../atp/index.js";
import type { Clock } from "../../platform/clock.js";
import { ShapedNetwork } from "../../platform/link/shaped-network.js";
import type { LinkSpec } from "../../platform/link/spec.js";
import type { Platform } from "../../platform/platform.js";
import { realPlatform } from "../../platform/real/platform.js";
import { Simulation } from "../../platform/simulated/simulation.js";
import { unlessAborted } from "../abort.js";
import type { TestbedOptions } from "../testbed/testbed.js";

const LOOPBACK = { host: "127.0.0.1", port: 0 };
const CONNECT_MS = 20_000;
const NOTHING = Buffer.alloc(0);

type Work<T> = (clock: Clock, ends: readonly [near: Connection, far: Connection]) => Promise<T>;

/** Runs `work` on the two ends of one connection, simulated or on real sockets. A trace starts when `work` does. */
export async function withConnection<T>(
  { kind, seed, signal }: TestbedOptions,
  link: LinkSpec,
  policy: SendPolicy,
  work: Work<T>,
): Promise<T> {
  const connected = async ({ clock, random, network }: Platform): Promise<T> => {
    const shaped = new ShapedNetwork(network, clock, random, link);
    const [socket, keys] = [await network.bind(LOOPBACK), generateKeyPair(random)];
    let accept: (connection: Connection) => void = () => {};
    const accepted = new Promise<Connection>((resolve) => {
      accept = resolve;
    });
    const listener = { admit: async () => ({ accept: true, payload: NOTHING }), connected: accept };
    const far = new Endpoint({ socket, clock, random, keys, policy, listener });
    const near = new Endpoint({
      socket: await shaped.bind(LOOPBACK),
      clock,
      random,
      keys: generateKeyPair(random),
      policy,
    });
    try {
      const { connection } = await near.connect(socket.address, keys.publicKey, NOTHING, {
        timeoutMs: CONNECT_MS,
        signal,
      });
      const ends = [connection, await unlessAborted(accepted, signal)] as const;
      shaped.reshape(link);
      return await unlessAborted(work(clock, ends), signal);
    } finally {
      await near.close();
      await far.close();
    }
  };
  if (kind === "simulated") {
    const simulation = new Simulation(seed, { isClearText: true });
    return simulation.clock.run(connected(simulation.host("10.0.0.1").boot()));
  }
  const platform = realPlatform();
  return connected(platform).finally(() => platform.close());
}
