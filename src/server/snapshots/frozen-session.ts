/** A session with a read-only volume. Nothing in one changes, so it grants no promises, and any server can hold it. */
import type { CallContext, Handlers } from "../../atp/rpc-types.js";
import { Session } from "../../consistency/server/session.js";
import { FsError } from "../../protocol/errors.js";
import { sourceOf } from "../../protocol/ids.js";
import { type ServerService, serverService } from "../../protocol/services.js";
import { demandAdmin } from "../administration/office.js";
import type { Reader, Visiting } from "../calls/caller.js";
import type { Channel } from "../calls/handlers.js";
import { list, lookup, validate } from "../calls/listings.js";
import { fetch, inTurns, read } from "../calls/reading.js";
import { ChunkReader } from "../contents/chunk-reader.js";
import type { View } from "../ledger/view.js";
import { lackedBy } from "../stores/errors.js";
import type { SnapshotRecord } from "../tables.js";
import { glimpse, isOutage } from "../volumes/keyspace.js";
import type { Site } from "../volumes/site.js";
import { existingSnapshot, frozenAccess } from "./frozen-access.js";
import { FrozenView } from "./frozen-view.js";

const NO_PROMISES: Visiting = {
  mustWait: () => false,
  pullAgain: () => {},
  prepare: async () => {},
  grant: ({ attributes }) => ({ node: attributes }),
  serial: () => 0,
};

export function findSnapshot({ meta }: Site, volume: number): Promise<SnapshotRecord> {
  return existingSnapshot(glimpse(meta, sourceOf(volume)), volume);
}

export function openFrozenSession(
  site: Site,
  snapshot: SnapshotRecord,
  device: number,
  channel: Channel,
): { handlers: Handlers<ServerService>; end(): void } {
  const { platform, people } = site;
  const { volume, purpose, change, bytes } = snapshot;
  const live = glimpse(site.meta, sourceOf(volume));
  const frozen = new FrozenView(live, snapshot);
  const chunks = site.packs.of(sourceOf(volume));
  const end = (error?: unknown): void => {
    if (session.end()) chunks.close().catch(() => undefined);
    channel.close(lackedBy(error));
  };
  const session = new Session(platform.clock, { device, deviceName: people.device(device).name }, channel, end);
  const ledger = {
    // What a removed snapshot showed is being freed, so what was read of it may have gaps.
    read: <Result>(work: (view: View) => Promise<Result>): Promise<Result> =>
      work(frozen).finally(() => findSnapshot(site, volume)),
  };
  const reader: Reader = {
    volume,
    ledger,
    vault: new ChunkReader(ledger, chunks, platform.workers, platform.logger),
    visit: () => NO_PROMISES,
    outlet: channel.outlet,
    accessTo: () => frozenAccess(frozen, people.principalOf(device), device),
  };
  const serve =
    <Request, Reply>(handle: (reader: Reader, request: Request, signal: AbortSignal) => Promise<Reply>) =>
    async (request: Request, context: CallContext): Promise<Reply> => {
      try {
        session.renew();
        if (purpose === "backup") demandAdmin(people, device);
        return await handle(reader, request, context.signal);
      } catch (error) {
        if (isOutage(error)) end(error);
        session.assertOpen();
        throw error;
      }
    };
  const refuse = (): never => {
    throw new FsError("EROFS", "that volume is read-only");
  };
  const refusals = Object.fromEntries(Object.keys(serverService).map((name) => [name, refuse]));
  const handlers: Handlers<ServerService> = {
    ...(refusals as Record<keyof ServerService, typeof refuse>),
    configure: ({ minimumShares, sendPeriodMs, shortFirst }) => {
      channel.setPolicy({ minimumShares, sendPeriodMs, shortFirst });
      return {};
    },
    renew: serve(async () => ({
      serial: 0,
      totalBytes: bytes,
      freeBytes: 0,
      usage: { asOf: change, usedBytes: bytes },
    })),
    goodbye: () => {
      channel.leave();
      end();
      return {};
    },
    validate: serve(validate),
    lookup: serve(lookup),
    list: serve(list),
    fetch: serve(fetch),
    read: inTurns(serve(read)),
  };
  return { handlers, end };
}
