import { createHash } from "node:crypto";
import type { Platform } from "../platform/platform.js";
import { EVERYONE, LABEL, LABEL_RULE } from "../protocol/access.js";
import { FsError, SetupError } from "../protocol/errors.js";
import { DEFAULT_PORT, type Invitation, TOKEN_BYTES } from "../protocol/invitation.js";
import { INVITATION_MS, MAX_INVITATION_MS } from "../protocol/limits.js";
import { asSetupError, holdsServerData, noServerData, openDataFolder, openRegistry } from "./data-folder.js";
import type { Registry } from "./registry/registry.js";
import { IDENTITY, INVITATIONS, LISTENING, TEAMS, USERS } from "./registry/tables.js";
import { ONLY } from "./tables.js";
import { wallMs } from "./wall-time.js";

export interface InvitationTerms {
  readonly admin?: boolean;
  /** How long it waits for its first use. */
  readonly lifetimeMs?: number;
}

export interface InvitationOptions extends InvitationTerms {
  /** The default is where the server listens, or last listened. */
  readonly host?: string;
  readonly port?: number;
}

/** Only the hash of a token is stored, so a copy of the data admits nobody. */
export function tokenKey(token: Buffer): string {
  return createHash("sha256").update(token).digest("base64url");
}

/** Returns the token. The user exists from now on, so that teams and access lists can name them. */
export function addInvitation(
  { clock, random }: Platform,
  registry: Registry,
  user: string,
  { admin = false, lifetimeMs = INVITATION_MS }: InvitationTerms,
): Promise<Buffer> {
  const token = random.bytes(TOKEN_BYTES);
  return registry.change((edit) => {
    if (user === EVERYONE || registry.get(TEAMS, user))
      throw new FsError("EEXIST", `"${user}" is a team; give the user another name`);
    const nowMs = wallMs(clock);
    edit.put(INVITATIONS, tokenKey(token), { user, admin, expiresMs: nowMs + lifetimeMs });
    if (!registry.get(USERS, user)) edit.put(USERS, user, { admin: false });
    // One that has only just expired stays, so that its holder is told why.
    for (const [key, { device, expiresMs }] of registry.all(INVITATIONS))
      if (device === undefined && expiresMs < nowMs - MAX_INVITATION_MS) edit.delete(INVITATIONS, key);
    return token;
  });
}

/** `server` is the key under which this server has recorded its address. */
export async function invite(
  platform: Platform,
  { registry, server }: { readonly registry: Registry; readonly server: string },
  user: string,
  options: InvitationOptions,
): Promise<Invitation> {
  if (!LABEL.test(user)) throw new SetupError(`${JSON.stringify(user)} is not a user name; ${LABEL_RULE}`);
  const { lifetimeMs = INVITATION_MS } = options;
  if (!(lifetimeMs > 0 && lifetimeMs <= MAX_INVITATION_MS)) throw new SetupError("an invitation lasts up to 365 days");
  const [identity, listening] = [registry.get(IDENTITY, ONLY), registry.get(LISTENING, server)];
  const host = options.host ?? listening?.host;
  if (!identity || host === undefined)
    throw new SetupError("this server has not listened yet; start it first, or give its address");
  const token = await addInvitation(platform, registry, user, options).catch((error: unknown) => {
    throw error instanceof FsError && error.code === "EEXIST" ? new SetupError(error.message) : error;
  });
  return { host, port: options.port ?? listening?.port ?? DEFAULT_PORT, serverKey: identity.publicKey, token };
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
      await (await openDataFolder(platform, dataDirectory, { create: true })).close();
    }
    const opened = await openRegistry(platform, dataDirectory);
    try {
      return await invite(platform, opened, options.user, options);
    } finally {
      await opened.meta.close();
    }
  } catch (error) {
    throw asSetupError(error, dataDirectory);
  }
}
