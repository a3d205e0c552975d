import { resolve } from "node:path";
import type { Address } from "../platform/network.js";
import type { Platform } from "../platform/platform.js";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";
import { DEFAULT_PORT, formatInvitation, type Invitation } from "../protocol/invitation.js";
import * as core from "../server/index.js";
import { parseHostPort, reachableHost, wildcardHost } from "./addresses.js";
import { defaultPlatform } from "./default-platform.js";

export interface ServerOptions {
  /** Made if missing. */
  readonly dataDirectory: string;
  /** `HOST:PORT`, where port 0 picks a free one. By default, port 7600 on every address. */
  readonly listen?: string;
  /** With `chunks`, stores that several servers share: `postgres://…`. The data folder remembers both. */
  readonly meta?: string;
  /** `s3://BUCKET/PREFIX`, or a folder that every server sees. */
  readonly chunks?: string;
  /** The `HOST:PORT` at which other servers tell clients to reach this one. By default, where it listens. */
  readonly advertise?: string;
  readonly platform?: Platform;
}

export interface InviteOptions {
  readonly admin?: boolean;
  /** The `HOST:PORT` at which the device reaches the server. By default, where the server listens. */
  readonly address?: string;
  /** How long it waits to be used. By default, 30 days. */
  readonly lifetimeMs?: number;
}

export interface Server {
  readonly address: Address;
  /** An `mfs://` URL that admits one device of `user`. */
  invite(user: string, options?: InviteOptions): Promise<string>;
  /** Its clients, its volumes and what it has measured. */
  status(): Promise<core.ServerStatus>;
  close(): Promise<void>;
}

function admission({ admin, address, lifetimeMs }: InviteOptions): core.InvitationOptions {
  const where = address === undefined ? undefined : parseHostPort(address);
  if (where?.port === 0) throw new SetupError("no device can reach port 0; give the port that the server listens on");
  return { admin, lifetimeMs, ...where };
}

function urlOf(invitation: Invitation): string {
  if (invitation.host.includes("%"))
    throw new SetupError(`${invitation.host} names an interface of this machine; give a host name or another address`);
  return formatInvitation({ ...invitation, host: reachableHost(invitation.host) });
}

async function listeningAddress(platform: Platform, listen: string | undefined): Promise<Address> {
  const { host, port = DEFAULT_PORT } = parseHostPort(listen ?? wildcardHost());
  const addresses = await platform.network.resolve(host).catch((error: unknown) => {
    throw new SetupError(
      `cannot find the address of ${host} (${codeOf(error) ?? messageOf(error)}); give a numeric one`,
    );
  });
  return { host: addresses.find((address) => !address.includes(":")) ?? addresses[0] ?? host, port };
}

function storesOf({ meta, chunks }: Pick<ServerOptions, "meta" | "chunks">): { meta: string; chunks: string } {
  if (meta === undefined || chunks === undefined)
    throw new SetupError("servers share both metadata and chunks, or neither; give --meta and --chunks together");
  return { meta, chunks: /^\w+:/.test(chunks) ? chunks : resolve(chunks) };
}

/** Copies a stopped single server's data into stores that several can share, and has its folder use those from then on. */
export function migrate(
  options: core.MigrationOptions & Pick<ServerOptions, "platform">,
): Promise<core.MigrationReport> {
  return core.migrateServerData(options.platform ?? defaultPlatform(), { ...options, ...storesOf(options) });
}

export async function startServer(options: ServerOptions): Promise<Server> {
  const { dataDirectory, platform = defaultPlatform() } = options;
  const listen = await listeningAddress(platform, options.listen);
  const stores = options.meta === undefined && options.chunks === undefined ? undefined : storesOf(options);
  const named = options.advertise === undefined ? undefined : parseHostPort(options.advertise);
  const advertise = ({ host, port }: Address): Address => ({
    host: named?.host ?? reachableHost(host),
    port: named?.port || port,
  });
  const server = await core.startServer(platform, { dataDirectory, listen, stores, advertise });
  return {
    address: server.address,
    invite: async (user, inviteOptions = {}) => urlOf(await server.invite(user, admission(inviteOptions))),
    status: () => server.status(),
    close: () => server.close(),
  };
}

/** An `mfs://` URL that admits one device of `user`, whether or not the server is running. */
export async function invite(
  user: string,
  options: InviteOptions & Pick<ServerOptions, "dataDirectory" | "platform">,
): Promise<string> {
  const { dataDirectory, platform = defaultPlatform() } = options;
  return urlOf(await core.createInvitation(platform, { dataDirectory, user, ...admission(options) }));
}
