import { Endpoint } from "../atp/index.js";
import type { Address, DatagramSocket } from "../platform/network.js";
import type { Platform } from "../platform/platform.js";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";
import { formatHostPort, type Invitation } from "../protocol/invitation.js";
import { MAX_MESSAGE_BYTES } from "../protocol/limits.js";
import { DEFAULT_PRIORITIES, sendPolicyOf } from "../protocol/priorities.js";
import { Admissions } from "./admission.js";
import { Vault } from "./contents/vault.js";
import { asSetupError, type DataFolder, openDataFolder } from "./data-folder.js";
import { Devices } from "./devices.js";
import { type InvitationOptions, invite } from "./invitations.js";
import { Reclaimer } from "./reclaimer.js";
import { beginRun } from "./runs.js";
import { Sessions } from "./sessions.js";
import type { ServerStatus } from "./status.js";
import { LISTENING, ONLY } from "./tables.js";

export interface ServerOptions {
  readonly dataDirectory: string;
  readonly listen: Address;
}

export interface Server {
  readonly address: Address;
  /** Admits one device of `user`. */
  invite(user: string, options?: InvitationOptions): Promise<Invitation>;
  status(): Promise<ServerStatus>;
  close(): Promise<void>;
}

/** Throws a `SetupError` if the folder or the address cannot be used. */
export async function startServer(platform: Platform, { dataDirectory, listen }: ServerOptions): Promise<Server> {
  const folder = await openDataFolder(platform, dataDirectory, true);
  let socket: DatagramSocket | undefined;
  try {
    const devices = await Devices.load(folder.ledger, platform.clock, platform.logger);
    socket = await bind(platform, listen);
    await recordAddress(folder, socket.address);
    return serve(platform, folder, devices, socket, await beginRun(folder.ledger, platform.random));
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

function recordAddress({ ledger }: DataFolder, { host, port }: Address): Promise<void> {
  return ledger.write(async (transaction) => {
    const last = await transaction.get(LISTENING, ONLY);
    if (last?.host !== host || last.port !== port) transaction.put(LISTENING, ONLY, { host, port });
  });
}

function serve(platform: Platform, folder: DataFolder, devices: Devices, socket: DatagramSocket, run: string): Server {
  const { ledger, chunks } = folder;
  const vault = new Vault(ledger, chunks, platform.workers, platform.logger);
  const admissions = new Admissions(platform, ledger, devices, folder.identity.dataId, run);
  const sessions = new Sessions({ platform, ledger, vault, devices });
  const reclaimer = new Reclaimer(platform, ledger, devices, chunks, vault);
  const endpoint = new Endpoint({
    socket,
    clock: platform.clock,
    random: platform.random,
    keys: folder.keys,
    policy: sendPolicyOf(DEFAULT_PRIORITIES),
    maxMessageBytes: MAX_MESSAGE_BYTES,
    listener: {
      admit: (key, payload) => admissions.admit(key, payload),
      connected: (connection) => sessions.accept(connection),
    },
  });
  sessions.summon((ticket) => endpoint.reset(ticket));

  const stop = async (): Promise<void> => {
    sessions.close();
    await endpoint.close();
    await reclaimer.close();
    await folder.close();
  };
  let stopped: Promise<void> | undefined;
  return {
    address: socket.address,
    invite: (user, options = {}) => invite(platform, ledger, user, options),
    status: async () => {
      const address = formatHostPort(socket.address.host, socket.address.port);
      return { address, disk: await vault.space(), volumes: [{ name: "root", server: address }], ...sessions.report() };
    },
    close: () => {
      stopped ??= stop();
      return stopped;
    },
  };
}
