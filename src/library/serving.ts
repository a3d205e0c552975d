import type { Address } from "../platform/network.js";
import type { Platform } from "../platform/platform.js";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";
import { DEFAULT_PORT, formatInvitation, type Invitation } from "../protocol/invitation.js";
import * as core from "../server/index.js";
import { type HostPort, parseHostPort, reachableHost, wildcardHost } from "./addresses.js";
import { defaultPlatform } from "./default-platform.js";

export interface ServerOptions {
  /** Made if missing. */
  readonly dataDirectory: string;
  /** `HOST:PORT`, where port 0 picks a free one. By default, port 7600 on every address. */
  readonly listen?: string;
  readonly platform?: Platform;
}

export interface InviteOptions {
  readonly admin?: boolean;
  /** The `HOST:PORT` at which the device reaches the server. By default, where the server listens. */
  readonly address?: string;
}

export interface Server {
  readonly address: Address;
  /** An `mfs://` URL that admits one device of `user`. */
  invite(user: string, options?: InviteOptions): Promise<string>;
  /** Its clients, its volumes and what it has measured. */
  status(): Promise<core.ServerStatus>;
  close(): Promise<void>;
}

function admission({ admin, address }: InviteOptions): Partial<HostPort> & { admin?: boolean } {
  const where = address === undefined ? undefined : parseHostPort(address);
  if (where?.port === 0) throw new SetupError("no device can reach port 0; give the port that the server listens on");
  return { admin, ...where };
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

export async function startServer(options: ServerOptions): Promise<Server> {
  const { dataDirectory, platform = defaultPlatform() } = options;
  const listen = await listeningAddress(platform, options.listen);
  const server = await core.startServer(platform, { dataDirectory, listen });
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
