/**
 * Opens the stores that several servers share, from what a user typed. The libraries load only when they are needed.
 * No message quotes a URL, since a mistyped one may hold a secret.
 */
import type { Platform } from "../../platform/platform.js";
import { codeOf, FsError, messageOf, SetupError } from "../../protocol/errors.js";
import type { ChunkStores } from "./chunk-store.js";
import { UnavailableError } from "./errors.js";
import type { MetaStore } from "./meta-store.js";
import type { Environment } from "./s3-settings.js";
import { openSharedFolder } from "./shared-folder.js";

/** Also matches a password whose own slashes or question marks would make a parser take it for something else. */
const HAS_PASSWORD = /:\/\/[^@]*:[^@]*@/;

/** `url` is `postgres://USER@HOST:PORT/DATABASE`. Throws `SetupError` unless the database can be used now. */
export async function openMetaStore(platform: Platform, url: string): Promise<MetaStore> {
  const parameters = [...new URLSearchParams(/\?.*/s.exec(url)?.[0]).keys()];
  if (HAS_PASSWORD.test(url) || parameters.some((name) => /password/i.test(name))) {
    throw new SetupError(
      "the database's URL holds a password, which other users could see; put it in PGPASSWORD or ~/.pgpass instead",
    );
  }
  // With a socket's folder in `?host=`, the URL may have a user and no host.
  if (!/^postgres(ql)?:\/\//.test(url) || !URL.canParse(url.replace("@/", "@host/"))) {
    throw new SetupError("that is not a URL for a database; write postgres://USER@HOST:PORT/DATABASE");
  }
  const { PostgresMetaStore } = await import("./postgres-meta-store.js");
  return PostgresMetaStore.open(platform, url).catch(throwForSetup);
}

/** `location` is `s3://BUCKET/PREFIX` or a folder. Throws `SetupError` unless it can be used now. */
export async function openChunkStores(
  platform: Platform,
  location: string,
  env: Environment = process.env,
): Promise<ChunkStores> {
  if (HAS_PASSWORD.test(location)) {
    throw new SetupError(
      "the URL for chunks holds a secret, which other users could see; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead",
    );
  }
  if (location.startsWith("s3:")) return openBucket(platform, location, env);
  if (location === "" || location.includes("://")) {
    throw new SetupError("chunks cannot be kept there; give s3://BUCKET/PREFIX or the path of a shared folder");
  }
  try {
    return await openSharedFolder(platform.disk, platform.random, location);
  } catch (error) {
    if (codeOf(error) === undefined) throw error;
    throw new SetupError(`cannot keep chunks in ${location}: ${messageOf(error)}; check that folder`);
  }
}

async function openBucket(platform: Platform, url: string, env: Environment): Promise<ChunkStores> {
  const { readS3Settings } = await import("./s3-settings.js");
  const settings = await readS3Settings(platform.clock, url, env);
  const [{ S3Bucket }, { S3ChunkStores }] = await Promise.all([
    import("./s3-bucket.js"),
    import("./s3-chunk-store.js"),
  ]);
  const stores = new S3ChunkStores(new S3Bucket(platform, settings), platform.random);
  try {
    await stores.checkAccess();
  } catch (error) {
    // A full bucket must open, or nothing in it could be deleted.
    if (codeOf(error) === "ENOSPC") return stores;
    await stores.close();
    throwForSetup(error);
  }
  return stores;
}

function throwForSetup(error: unknown): never {
  throw error instanceof UnavailableError || error instanceof FsError ? new SetupError(error.message) : error;
}
