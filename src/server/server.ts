import { Endpoint } from "../atp/index.js";
import type { DiskSpace } from "../platform/disk.js";
import type { Address, DatagramSocket } from "../platform/network.js";
import type { Platform } from "../platform/platform.js";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";
import { ROOT_VOLUME } from "../protocol/ids.js";
import { formatHostPort, type Invitation } from "../protocol/invitation.js";
import { MAX_MESSAGE_BYTES } from "../protocol/limits.js";
import { DEFAULT_PRIORITIES, sendPolicyOf } from "../protocol/priorities.js";
import { volumes as listVolumes } from "./administration/catalogue.js";
import { Admissions } from "./admission.js";
import { asSetupError, type DataFolder, type FolderOptions, openDataFolder } from "./data-folder.js";
import { type InvitationOptions, invite } from "./invitations.js";
import { Lines } from "./lines.js";
import { People } from "./registry/people.js";
import { LISTENING } from "./registry/tables.js";
import { Roster } from "./roster.js";
import type { ServerStatus, VolumeReport } from "./status.js";
import { Heartbeats } from "./volumes/heartbeats.js";
import { Leases } from "./volumes/leases.js";
import type { Site } from "./volumes/site.js";
import { SOLE_TENURE } from "./volumes/tenure.js";
import { Volumes } from "./volumes/volumes.js";

export interface ServerOptions extends Pick<FolderOptions, "stores"> {
  readonly dataDirectory: string;
  readonly listen: Address;
  /** Where clients reach this server, if that is not where it listens. With shared stores it is the server's name. */
  readonly advertise?: (listening: Address) => Address;
}

export interface Server {
  readonly address: Address;
  /** Admits one device of `user`. */
  invite(user: string, options?: InvitationOptions): Promise<Invitation>;
  status(): Promise<ServerStatus>;
  close(): Promise<void>;
}

/** Throws a `SetupError` if the folder or the address cannot be used. */
export async function startServer(platform: Platform, options: ServerOptions): Promise<Server> {
  const { dataDirectory, listen, stores, advertise } = options;
  const folder = await openDataFolder(platform, dataDirectory, { create: true, stores });
  let socket: DatagramSocket | undefined;
  try {
    socket = await bind(platform, listen);
    const address = (folder.server && advertise?.(socket.address)) || socket.address;
    await recordAddress(folder, address);
    return await serve(platform, folder, socket, formatHostPort(address.host, address.port));
  } catch (error) {
    await socket?.close();
    await folder.close();
    throw asSetupError(error, dataDirectory);
  }
}

async function bind({ network }: Platform, listen: Address): Promise<DatagramSocket> {
  try {
    return await network.bind(listen);
  } catch (error) {
    const causes: Record<string, string> = {
      EADDRINUSE: "that port is in use; stop what uses it, or choose another with --listen",
      EADDRNOTAVAIL: "this machine has no such address; choose another with --listen",
      EACCES: "this user may not use that port; choose one above 1023 with --listen",
    };
    const cause = causes[codeOf(error) ?? ""] ?? `${messageOf(error)}; choose another address with --listen`;
    throw new SetupError(`cannot listen on ${formatHostPort(listen.host, listen.port)}: ${cause}`);
  }
}

function recordAddress({ registry, server }: DataFolder, { host, port }: Address): Promise<void> {
  return registry.change((edit) => {
    const last = registry.get(LISTENING, server);
    if (last?.host !== host || last.port !== port) edit.put(LISTENING, server, { host, port });
  });
}

async function serve(platform: Platform, folder: DataFolder, socket: DatagramSocket, address: string): Promise<Server> {
  const { meta, packs, registry } = folder;
  const tenure = folder.server
    ? new Leases(platform, new Heartbeats(platform, meta, address, folder.server), registry)
    : SOLE_TENURE;
  const site: Site = { platform, meta, packs, registry, people: new People(registry), tenure };
  const admissions = new Admissions(site, folder.identity.dataId);
  const roster = new Roster(platform.clock);
  const volumes = new Volumes(site, (ticket) => endpoint.reset(ticket));
  const lines: Lines = new Lines({ ...site, volumes, informed: () => lines.informed() }, roster);
  const endpoint = new Endpoint({
    socket,
    clock: platform.clock,
    random: platform.random,
    keys: folder.keys,
    policy: sendPolicyOf(DEFAULT_PRIORITIES),
    maxMessageBytes: MAX_MESSAGE_BYTES,
    listener: {
      admit: (key, payload) => admissions.admit(key, payload),
      connected: (connection) => lines.accept(connection),
    },
  });
  const silence = async (): Promise<void> => {
    // Volumes first, so that their records still show who had a session.
    await Promise.all([volumes.close(), endpoint.close()]);
  };
  await volumes.start().catch(async (error: unknown) => {
    await silence();
    throw error;
  });

  let stopped: Promise<void> | undefined;
  return {
    address: socket.address,
    invite: (user, options = {}) => invite(platform, folder, user, options),
    status: () => statusOf(site, address, volumes, roster),
    close: () => {
      stopped ??= silence().then(() => folder.close());
      return stopped;
    },
  };
}

function spaceOf({ packs }: Site): Promise<DiskSpace> {
  const chunks = packs.of(ROOT_VOLUME);
  return chunks.space().finally(() => chunks.close());
}

async function statusOf(site: Site, address: string, volumes: Volumes, roster: Roster): Promise<ServerStatus> {
  const served = volumes.all().map(({ sessions }) => sessions.services);
  const items: VolumeReport[] = [];
  for (let more = true; more; ) {
    const page = await listVolumes(site, { after: items.at(-1)?.name ?? "" }).catch(() => ({ items: [], more: false }));
    items.push(
      ...page.items.map(({ name, files, usedBytes, quotaBytes, snapshots, server = address }) => ({
        name,
        files,
        usedBytes,
        quotaBytes,
        snapshots,
        server,
      })),
    );
    more = page.more;
  }
  return {
    address,
    disk: await (served[0]?.vault.space() ?? spaceOf(site)).catch(() => ({ totalBytes: 0, freeBytes: 0 })),
    volumes: items,
    ...roster.report(
      site.people.devices(),
      served.map(({ consistency }) => consistency),
      served.map(({ ledger }) => ledger),
    ),
  };
}
