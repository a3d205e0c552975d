import { numberKey } from "../../platform/database.js";
import { ROOT_VOLUME } from "../../protocol/ids.js";
import { StoredView } from "../ledger/stored-view.js";
import type { View } from "../ledger/view.js";
import { GuardError, UnavailableError } from "../stores/errors.js";
import type { Guard, MetaStore } from "../stores/meta-store.js";

/** A store is out of reach, or the volume is another server's now. Neither is a verdict on what a client asked. */
export function isOutage(error: unknown): boolean {
  return error instanceof UnavailableError || error instanceof GuardError;
}

/**
 * One volume's rows of a store. Each commit holds only if `fence` does. After an outage in a commit, nobody knows whether
 * it happened, so `lost` is called, and nothing more is written.
 */
export function keyspace(store: MetaStore, volume: number, fence: readonly Guard[] = [], lost?: () => void): MetaStore {
  const prefix = volume === ROOT_VOLUME ? "" : `/${numberKey(volume)}`;
  let outage: unknown;
  return {
    isDistant: store.isDistant,
    get: (key) => store.get(prefix + key),
    scan: async (from, to, limit) => {
      const rows = await store.scan(prefix + from, prefix + to, limit);
      return prefix ? rows.map(([key, value]) => [key.slice(prefix.length), value]) : rows;
    },
    commit: async (writes) => {
      if (outage) throw outage;
      try {
        await store.commit(prefix ? writes.map(([key, value]) => [prefix + key, value]) : writes, fence);
      } catch (error) {
        if (isOutage(error)) {
          outage = error;
          lost?.();
        }
        throw error;
      }
    },
    verify: () => store.verify(),
    close: async () => {},
  };
}

/** A volume as anyone can read it: each row is current, and two may be of different moments. */
export function glimpse(store: MetaStore, volume: number): View {
  return new StoredView(keyspace(store, volume));
}
