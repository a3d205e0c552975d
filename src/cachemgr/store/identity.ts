import { z } from "zod";
import { generateKeyPair, KEY_BYTES, type KeyPair, publicKeyOf } from "../../atp/index.js";
import { type DiskLock, readWholeFile, replaceFile } from "../../platform/disk.js";
import type { Platform } from "../../platform/platform.js";
import { messageOf, SetupError } from "../../protocol/errors.js";

/** Format 1 has no gaps, and its readers would take them for zeros. */
const CACHE_FORMAT = 2;
const FILE = "identity.json";
/** What may be in a folder that is not a cache yet. */
const HARMLESS = /^(lock|lost\+found|identity\.json\.new|.*\.(log|sock))$/;

const hex = z.string().regex(/^([0-9a-f]{2})+$/);
const identitySchema = z.object({
  format: z.int(),
  publicKey: hex,
  secretKey: hex,
  /** Missing until a server has admitted this device. */
  enrolment: z
    .object({ serverKey: hex, dataId: hex, device: z.int().min(1), deviceName: z.string(), user: z.string() })
    .optional(),
});

/** Who a cache is, and whose. */
export type Identity = z.infer<typeof identitySchema>;
export type Enrolment = NonNullable<Identity["enrolment"]>;

export class DamagedIdentityError extends SetupError {}

export function keysOf(identity: Identity): KeyPair {
  return { publicKey: Buffer.from(identity.publicKey, "hex"), secretKey: Buffer.from(identity.secretKey, "hex") };
}

/** Undefined if the folder is missing or holds no cache. Changes nothing. */
export function readIdentity({ disk }: Platform, directory: string): Identity | undefined {
  const path = `${directory}/${FILE}`;
  if (disk.sizeOf(path) === undefined) return undefined;
  const damaged = new DamagedIdentityError(
    `${path} is damaged; put back a copy of it, or copy out unsent files with "mfs rescue"`,
  );
  const text = readWholeFile(disk, path).toString("utf8");
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch {
    throw damaged;
  }
  const format = identitySchema.pick({ format: true }).safeParse(json).data?.format;
  if (format !== undefined && format > CACHE_FORMAT)
    throw new SetupError(
      `the cache in ${directory} has format ${format}, and this MFS reads up to ${CACHE_FORMAT}; upgrade MFS`,
    );
  const parsed = identitySchema.safeParse(json);
  if (!parsed.success) throw damaged;
  const { publicKey, secretKey } = keysOf(parsed.data);
  if (secretKey.length !== KEY_BYTES || !publicKeyOf(secretKey).equals(publicKey)) throw damaged;
  return parsed.data;
}

export async function writeIdentity({ disk }: Platform, directory: string, identity: Identity): Promise<void> {
  await replaceFile(disk, `${directory}/${FILE}`, Buffer.from(`${JSON.stringify(identity, undefined, 2)}\n`));
}

/** Keeps older releases from reading the cache. */
export async function raiseFormat(platform: Platform, directory: string): Promise<void> {
  const identity = readIdentity(platform, directory);
  if (identity && identity.format < CACHE_FORMAT)
    await writeIdentity(platform, directory, { ...identity, format: CACHE_FORMAT });
}

export function lockCache({ disk }: Platform, directory: string): DiskLock {
  const lock = disk.lock(`${directory}/lock`);
  if (!lock)
    throw new SetupError(
      `the cache in ${directory} is in use by another mount; unmount that, or give another --cache-dir`,
    );
  return lock;
}

/** Locks a cache, and makes it if the folder is new. The key is on disk before any server can hear of it. */
export async function claimCache(
  platform: Platform,
  directory: string,
): Promise<{ identity: Identity; lock: DiskLock }> {
  try {
    platform.disk.makeDirectory(directory);
  } catch (error) {
    throw new SetupError(`cannot make the cache folder ${directory} (${messageOf(error)}); give another --cache-dir`);
  }
  if (!readIdentity(platform, directory) && !platform.disk.list(directory).every((name) => HARMLESS.test(name)))
    throw new SetupError(`${directory} is neither empty nor an MFS cache; give a new folder as --cache-dir`);
  const lock = lockCache(platform, directory);
  try {
    const found = readIdentity(platform, directory);
    if (found) return { identity: found, lock };
    const { publicKey, secretKey } = generateKeyPair(platform.random);
    const identity = {
      format: CACHE_FORMAT,
      publicKey: publicKey.toString("hex"),
      secretKey: secretKey.toString("hex"),
    };
    await writeIdentity(platform, directory, identity);
    return { identity, lock };
  } catch (error) {
    lock.release();
    throw error;
  }
}
