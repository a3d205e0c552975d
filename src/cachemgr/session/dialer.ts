import { type Connection, decode, Endpoint, encode, type KeyPair } from "../../atp/index.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, messageOf, SetupError } from "../../protocol/errors.js";
import {
  type Hello,
  type Refusal,
  refusalSchema,
  type Seen,
  type Welcome,
  welcomeSchema,
} from "../../protocol/handshake.js";
import { formatHostPort, type Invitation } from "../../protocol/invitation.js";
import { MAX_MESSAGE_BYTES, PROTOCOL_VERSION } from "../../protocol/limits.js";

const HANDSHAKE_MS = 8000;
const ASK_AGAIN = 'ask for a new invitation from "mfs invite"';

export interface Dialled {
  readonly connection: Connection;
  readonly welcome: Welcome;
  readonly beganAtMs: number;
}

/** The server answered, and will not have this device as things are. */
export class RefusedError extends SetupError {}

/** Opens connections to the server of an invitation. */
export class Dialer {
  readonly #endpoints = new Map<string, Endpoint>();
  #failures = 0;
  readonly server: string;

  constructor(
    private readonly platform: Platform,
    private readonly invitation: Invitation,
    private readonly keys: KeyPair,
    private readonly deviceName: string,
  ) {
    this.server = formatHostPort(invitation.host, invitation.port);
  }

  /** One attempt. Each that fails moves on to the host's next address. Throws a `SetupError`. */
  async dial(seen?: Seen, signal?: AbortSignal): Promise<Dialled> {
    const { host, port, serverKey, token } = this.invitation;
    const addresses = await this.platform.network.resolve(host).catch(() => []);
    const address = addresses[this.#failures % addresses.length];
    if (address === undefined) throw new SetupError(`cannot find the host ${host}; check the URL and your network`);
    const hello: Hello = { protocol: PROTOCOL_VERSION, token, deviceName: this.deviceName.slice(0, 64), seen };
    const beganAtMs = this.platform.clock.nowMs();
    try {
      const endpoint = await this.#endpointFor(address);
      const options = { timeoutMs: HANDSHAKE_MS / Math.min(2, addresses.length), signal };
      const { connection, payload } = await endpoint.connect(
        { host: address, port },
        serverKey,
        encode(hello),
        options,
      );
      const welcome = welcomeSchema.safeParse(decode(payload)).data;
      if (welcome?.protocol === PROTOCOL_VERSION) return { connection, welcome, beganAtMs };
      connection.close();
      throw new RefusedError(
        `the server at ${this.server} speaks another version of MFS; use the same release on both`,
      );
    } catch (error) {
      this.#failures++;
      throw this.#explain(error);
    }
  }

  /** Tries each of the host's addresses once. */
  async dialAny(): Promise<Dialled> {
    const addresses = await this.platform.network.resolve(this.invitation.host).catch(() => []);
    for (let left = addresses.length - 1; ; left--) {
      try {
        return await this.dial();
      } catch (error) {
        if (left <= 0 || error instanceof RefusedError) throw error;
      }
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.#endpoints.values()].map((endpoint) => endpoint.close()));
    this.#endpoints.clear();
  }

  async #endpointFor(address: string): Promise<Endpoint> {
    const host = address.includes(":") ? "::" : "0.0.0.0";
    let endpoint = this.#endpoints.get(host);
    if (!endpoint) {
      const { clock, random, network } = this.platform;
      const socket = await network.bind({ host, port: 0 });
      endpoint = new Endpoint({ socket, clock, random, keys: this.keys, maxMessageBytes: MAX_MESSAGE_BYTES });
      this.#endpoints.set(host, endpoint);
    }
    return endpoint;
  }

  #explain(error: unknown): SetupError {
    if (error instanceof SetupError) return error;
    const code = codeOf(error);
    if (code === "ETIMEDOUT")
      return new SetupError(
        `no answer from ${this.server}; check that the server is running and that no firewall blocks UDP to that port`,
      );
    if (code === "EWRONGKEY")
      return new RefusedError(`the server at ${this.server} has another key than the URL names; ${ASK_AGAIN}`);
    const payload = (error as { payload?: Buffer }).payload;
    const refusal = code === "EREFUSED" && payload ? refusalSchema.safeParse(decode(payload)).data : undefined;
    if (refusal) return new RefusedError(`the server at ${this.server} ${describe(refusal)}`);
    return new SetupError(`cannot connect to ${this.server} (${messageOf(error)}); check the URL and your network`);
  }
}

function describe({ reason, protocol }: Refusal): string {
  switch (reason) {
    case "protocol":
      return `speaks protocol ${protocol} and this MFS ${PROTOCOL_VERSION}; upgrade the older one`;
    case "unknown-token":
      return `does not know the URL's token; ${ASK_AGAIN}`;
    case "used-token":
      return `has given the URL's token to another device; mount with that device's --cache-dir, or ${ASK_AGAIN}`;
    case "expired-token":
      return `says that the URL's token has expired; ${ASK_AGAIN}`;
    case "revoked":
      return `has revoked this device; "mfs rescue" copies out its unsent files`;
    case "restored":
      return "has gone back to an older copy of its data; copy what you need out of this mount, then mount with a new invitation";
    case "busy":
      return "has too many clients; try again later";
  }
}
