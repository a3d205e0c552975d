import { type Connection, decode, Endpoint, encode, type KeyPair } from "../../atp/index.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, FsError, messageOf, SetupError } from "../../protocol/errors.js";
import { type Hello, type Refusal, refusalSchema, type Welcome, welcomeSchema } from "../../protocol/handshake.js";
import { formatHostPort, type Invitation, splitHostPort } from "../../protocol/invitation.js";
import { MAX_MESSAGE_BYTES, PROTOCOL_VERSION } from "../../protocol/limits.js";
import { ignore } from "../waiting.js";

export const HANDSHAKE_MS = 8000;
const ASK_AGAIN = 'ask for a new invitation from "mfs invite"';
const REVOKED = `has revoked this device; copy out its unsent files with "mfs rescue", and ${ASK_AGAIN}`;

export interface Dialled {
  readonly connection: Connection;
  readonly welcome: Welcome;
}

/** The server answered, and will not have this device as things are. */
export class RefusedError extends SetupError {}
export class RevokedError extends RefusedError {}

/** Opens connections to the server of an invitation, and to those that share its key. */
export class Dialer {
  readonly #endpoints = new Map<string, Promise<Endpoint>>();
  readonly #failures = new Map<string, number>();
  #kept: Dialled | undefined;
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
  async dial(server = this.server, signal?: AbortSignal): Promise<Dialled> {
    const kept = this.#kept;
    this.#kept = undefined;
    if (kept && server === this.server && !kept.connection.isClosed) return kept;
    const { serverKey, token } = this.invitation;
    const { host, port } = splitHostPort(server);
    const addresses = await this.platform.network.resolve(host).catch(() => []);
    const address = addresses[(this.#failures.get(server) ?? 0) % addresses.length];
    if (address === undefined) throw new SetupError(`cannot find the host ${host}; check the URL and your network`);
    const hello: Hello = { protocol: PROTOCOL_VERSION, token, deviceName: this.deviceName.slice(0, 64) };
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
      if (welcome?.protocol === PROTOCOL_VERSION) return { connection, welcome };
      connection.close();
      throw new RefusedError(`the server at ${server} speaks another version of MFS; use the same release on both`);
    } catch (error) {
      this.#failures.set(server, (this.#failures.get(server) ?? 0) + 1);
      throw this.#explain(error, server);
    }
  }

  /** Tries each of the host's addresses once. The connection is kept for the next `dial`. */
  async dialFirst(): Promise<Welcome> {
    const addresses = await this.platform.network.resolve(this.invitation.host).catch(() => []);
    for (let left = addresses.length - 1; ; left--) {
      try {
        this.#kept = await this.dial();
        return this.#kept.welcome;
      } catch (error) {
        if (left <= 0 || error instanceof RefusedError) throw error;
      }
    }
  }

  async close(): Promise<void> {
    await Promise.all(
      [...this.#endpoints.values()].map((opening) => opening.then((endpoint) => endpoint.close(), ignore)),
    );
    this.#endpoints.clear();
  }

  #endpointFor(address: string): Promise<Endpoint> {
    const { clock, random, network } = this.platform;
    const host = address.includes(":") ? "::" : "0.0.0.0";
    let endpoint = this.#endpoints.get(host);
    if (!endpoint) {
      const options = { clock, random, keys: this.keys, maxMessageBytes: MAX_MESSAGE_BYTES };
      endpoint = network.bind({ host, port: 0 }).then((socket) => new Endpoint({ socket, ...options }));
      endpoint.catch(() => this.#endpoints.delete(host));
      this.#endpoints.set(host, endpoint);
    }
    return endpoint;
  }

  #explain(error: unknown, server: string): SetupError {
    if (error instanceof SetupError) return error;
    const code = codeOf(error);
    if (code === "ETIMEDOUT") return noAnswer(server);
    if (code === "EWRONGKEY")
      return new RefusedError(`the server at ${server} has another key than the URL names; ${ASK_AGAIN}`);
    const payload = (error as { payload?: Buffer }).payload;
    const refusal = code === "EREFUSED" && payload ? refusalSchema.safeParse(decode(payload)).data : undefined;
    if (refusal) {
      const message = `the server at ${server} ${describe(refusal)}`;
      if (refusal.reason === "busy") return new SetupError(message);
      return refusal.reason === "revoked" ? new RevokedError(message) : new RefusedError(message);
    }
    return new SetupError(`cannot connect to ${server} (${messageOf(error)}); check the URL and your network`);
  }
}

/** For a call that a device makes after it has heard of that. */
export function revoked(): FsError {
  return new FsError("EACCES", `the server ${REVOKED}`);
}

export function noAnswer(server: string): SetupError {
  return new SetupError(
    `no answer from ${server}; check that the server is running and that no firewall blocks UDP to that port`,
  );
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
      return REVOKED;
    case "busy":
      return "has too many clients; try again later";
  }
}
