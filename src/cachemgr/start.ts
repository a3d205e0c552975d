import type { Platform } from "../platform/platform.js";
import { messageOf, SetupError } from "../protocol/errors.js";
import { CacheManager } from "./cache-manager.js";
import type { Client, ClientOptions } from "./client.js";
import { Dialer } from "./session/dialer.js";
import { claimCache, type Enrolment, keysOf, writeIdentity } from "./store/identity.js";
import { ignore } from "./waiting.js";

/** Opens a cache and starts its manager. Only a cache's first start needs the server. Throws a `SetupError`. */
export async function startClient(platform: Platform, options: ClientOptions): Promise<Client> {
  const { invitation, cacheDirectory, deviceName } = options;
  const { identity, lock } = await claimCache(platform, cacheDirectory);
  const dialer = new Dialer(platform, invitation, keysOf(identity), deviceName);
  const serverKey = invitation.serverKey.toString("hex");
  let manager: CacheManager | undefined;
  try {
    let enrolment: Enrolment | undefined = identity.enrolment;
    if (!enrolment) {
      const { dataId, device, deviceName, user } = await dialer.dialFirst();
      enrolment = { serverKey, dataId: dataId.toString("hex"), device, deviceName, user };
      await writeIdentity(platform, cacheDirectory, { ...identity, enrolment });
    }
    if (enrolment.serverKey !== serverKey)
      throw new SetupError(
        `the cache in ${cacheDirectory} belongs to another server than the URL names; give another --cache-dir`,
      );
    manager = new CacheManager(platform, options, enrolment, dialer, lock);
    await manager.start();
    return manager;
  } catch (error) {
    await manager?.abandon().catch(ignore);
    await dialer.close();
    lock.release();
    if (error instanceof SetupError) throw error;
    throw new SetupError(
      `cannot start with the cache in ${cacheDirectory} (${messageOf(error)}); "mfs fsck" checks it`,
    );
  }
}
