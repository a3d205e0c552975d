import { createHash } from "node:crypto";
import type { Address } from "../platform/network.js";
import type { Platform } from "../platform/platform.js";
import { SetupError } from "../protocol/errors.js";
import { DEFAULT_PORT, type Invitation, TOKEN_BYTES } from "../protocol/invitation.js";
import { asSetupError, holdsServerData, noServerData, openDataFolder, openMetaStore } from "./data-folder.js";
import { Ledger } from "./ledger/ledger.js";
import { IDENTITY, INVITATIONS, LISTENING, ONLY } from "./tables.js";
import { wallMs } from "./wall-time.js";

/** How long an invitation waits for its first use. */
export const INVITATION_MS = 30 * 24 * 3600_000;
const USER_NAME = /^[\p{L}\p{N}_][\p{L}\p{N}_.@-]{0,63}$/u;

export interface InvitationOptions {
  readonly admin?: boolean;
  /** The default is where the server listens, or last listened. */
  readonly host?: string;
  readonly port?: number;
}

/** Only the hash of a token is stored, so a copy of the data admits nobody. */
export function tokenKey(token: Buffer): string {
  return createHash("sha256").update(token).digest("base64url");
}

export async function invite(
  { clock, random }: Platform,
  ledger: Ledger,
  user: string,
  options: InvitationOptions,
): Promise<Invitation> {
  if (!USER_NAME.test(user)) {
    throw new SetupError(`${JSON.stringify(user)} is not a user name; use up to 64 letters, digits and "_.@-"`);
  }
  return ledger.write(async (transaction) => {
    const identity = await transaction.get(IDENTITY, ONLY);
    const listening: Partial<Address> = (await transaction.get(LISTENING, ONLY)) ?? {};
    const host = options.host ?? listening.host;
    if (!identity || host === undefined) {
      throw new SetupError("this server has not listened yet; start it first, or give its address");
    }
    const token = random.bytes(TOKEN_BYTES);
    const record = { user, admin: options.admin ?? false, expiresMs: wallMs(clock) + INVITATION_MS };
    transaction.put(INVITATIONS, tokenKey(token), record);
    return { host, port: options.port ?? listening.port ?? DEFAULT_PORT, serverKey: identity.publicKey, token };
  });
}

/** Works beside a running server. Given a host, it also works on a folder that no server has used yet. */
export async function createInvitation(
  platform: Platform,
  options: InvitationOptions & { readonly dataDirectory: string; readonly user: string },
): Promise<Invitation> {
  const { dataDirectory } = options;
  try {
    if (!holdsServerData(platform.disk, dataDirectory)) {
      if (options.host === undefined) throw noServerData(dataDirectory);
      await (await openDataFolder(platform, dataDirectory, true)).close();
    }
    const meta = await openMetaStore(platform, dataDirectory);
    try {
      return await invite(platform, new Ledger(meta), options.user, options);
    } finally {
      await meta.close();
    }
  } catch (error) {
    throw asSetupError(error, dataDirectory);
  }
}
