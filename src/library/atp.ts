/** `mfs/atp`: the transport alone, on this machine. It loads nothing that has to do with files. */
import { Endpoint, type EndpointOptions, generateKeyPair, type KeyPair } from "../atp/index.js";
import type { Clock } from "../platform/clock.js";
import type { Address } from "../platform/network.js";
import { RealClock } from "../platform/real/clock.js";
import { RealNetwork } from "../platform/real/network.js";
import { realRandom } from "../platform/real/random.js";
import { wildcardHost } from "./addresses.js";

export * from "../atp/index.js";
export type { Address, Clock };

export interface OpenOptions extends Partial<Address>, Partial<Omit<EndpointOptions, "socket" | "clock" | "random">> {}

export interface OpenEndpoint {
  readonly endpoint: Endpoint;
  readonly address: Address;
  /** Peers need the public one. Keep both to stay the same peer through a restart. */
  readonly keys: KeyPair;
  /** For an `Rpc` over its connections. */
  readonly clock: Clock;
}

/** Binds a UDP socket: by default a free port on every address, with new keys. `host` is numeric. */
export async function openEndpoint(options: OpenOptions = {}): Promise<OpenEndpoint> {
  const { host = wildcardHost(), port = 0, keys = generateKeyPair(realRandom), ...rest } = options;
  const socket = await new RealNetwork().bind({ host, port });
  const clock = new RealClock();
  try {
    const endpoint = new Endpoint({ ...rest, socket, clock, random: realRandom, keys });
    return { endpoint, address: socket.address, keys, clock };
  } catch (error) {
    await socket.close();
    throw error;
  }
}
