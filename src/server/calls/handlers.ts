import type { CallContext, Handlers, RequestOf, SendPolicy } from "../../atp/rpc-types.js";
import type { Outlet } from "../../chunks/index.js";
import type { Peer } from "../../consistency/server/index.js";
import type { Id } from "../../protocol/ids.js";
import type { ServerService } from "../../protocol/services.js";
import { setAccess } from "../administration/access-lists.js";
import { attachVolume, detachVolume, release, rollBack } from "../administration/mount-points.js";
import { demandAdmin } from "../administration/office.js";
import {
  beginRestore,
  endRestore,
  freeze,
  keepDaily,
  makeSnapshot,
  removeSnapshot,
  setQuota,
  snapshots,
  thaw,
} from "../administration/volume-state.js";
import { snapshotRights } from "../snapshots/frozen-access.js";
import { stateOf, usageOf } from "../updates/tree.js";
import { isOutage } from "../volumes/keyspace.js";
import type { Caller } from "./caller.js";
import { group, groups, makeGroup, removeGroup } from "./groups.js";
import { conflicts, list, lookup, validate } from "./listings.js";
import { borrowNames, returnNames } from "./loans.js";
import { compare, fetch, inTurns, lock, read } from "./reading.js";
import { relay } from "./relaying.js";
import { share } from "./sharing.js";
import { abandon, commit, put, uploaded } from "./writing.js";

/** A session's part of its line. `close` takes it off the line, and tells the client. */
export interface Channel extends Peer {
  setPolicy(policy: SendPolicy): void;
  outlet(): Outlet;
  /** Lets a later server tell the client that the line is gone. It is another object once the client has moved. */
  ticket(): Buffer;
  /** Takes the session off the line without a word, after a goodbye. */
  leave(): void;
}

export interface SessionHooks {
  /** Resolves once the volume would remember this session after a restart. */
  recorded(): Promise<void>;
  goodbye(unsent: boolean, kept: readonly Id[]): Promise<void>;
}

export function createHandlers(caller: Caller, channel: Channel, hooks: SessionHooks): Handlers<ServerService> {
  const { consistency, session, devices, vault, ledger, people } = caller;
  type Handler<Request, Reply> = (request: Request, context: CallContext) => Promise<Reply>;
  type Work<Request, Reply> = (caller: Caller, request: Request, signal: AbortSignal) => Promise<Reply>;
  const serve =
    <Request, Reply>(handle: Work<Request, Reply>): Handler<Request, Reply> =>
    async (request, context) => {
      try {
        consistency.heard(session);
        await hooks.recorded();
        session.assertOpen();
        return await handle(caller, request, context.signal);
      } catch (error) {
        // The client then keeps what it has sent, and tries again in a new session.
        if (isOutage(error)) consistency.end(session, error);
        session.assertOpen();
        throw error;
      }
    };
  const done = <Request>(handle: Work<Request, unknown>): Handler<Request, Record<string, never>> =>
    serve(async (_caller, request: Request, signal) => {
      await handle(caller, request, signal);
      return {};
    });
  const admin =
    <Request, Reply>(handle: Work<Request, Reply>): Work<Request, Reply> =>
    (_caller, request, signal) => {
      demandAdmin(people, session.device);
      return handle(caller, request, signal);
    };

  return {
    configure: ({ callbackPriority, pullPriority, ...policy }) => {
      session.callbackPriority = callbackPriority;
      session.pullPriority = pullPriority;
      channel.setPolicy(policy);
      return {};
    },
    renew: serve(async (_caller, { floor, reading, drainedTo, stalled }: RequestOf<ServerService["renew"]>) => {
      const state = await ledger.read((view) => stateOf(view, caller.volume));
      if (drainedTo) devices.drained(session.device, drainedTo, state.reprieved !== undefined);
      if (stalled) devices.stalled(session.device, stalled);
      const versions = reading.map(([, version]) => version);
      const isSaved = await devices.renewed(session.device, floor, versions);
      const usage = usageOf(state);
      const reply = { ...(await vault.reportedSpace()), usage, serial: consistency.serial(session) };
      return isSaved && versions.length > 0 ? { ...reply, isKept: true } : reply;
    }),
    goodbye: done((_caller, { unsent, reading = [], drainedTo }) => {
      if (drainedTo) devices.drained(session.device, drainedTo, false);
      return hooks.goodbye(
        unsent,
        reading.map(([, version]) => version),
      );
    }),
    invalidate: done((_caller, request) => consistency.invalidate(session, request)),
    put: done(put),
    validate: serve(validate),
    lookup: serve(lookup),
    list: serve(list),
    fetch: serve(fetch),
    read: inTurns(serve(read)),
    relay: serve(relay),
    compare: serve(compare),
    snapshotRights: serve(snapshotRights),
    uploaded: serve(uploaded),
    abandon: done(abandon),
    commit: serve(commit),
    lock: serve(lock),
    borrowNames: serve(borrowNames),
    returnNames: done(returnNames),
    share: serve(share),
    makeGroup: serve(makeGroup),
    removeGroup: serve(removeGroup),
    group: serve(group),
    groups: serve(groups),
    conflicts: serve(conflicts),
    setAccess: serve(setAccess),
    snapshots: serve(snapshots),
    setQuota: done(admin(setQuota)),
    keepDaily: done(admin(keepDaily)),
    makeSnapshot: done(admin(makeSnapshot)),
    removeSnapshot: done(admin(removeSnapshot)),
    freeze: serve(admin(freeze)),
    thaw: done(admin(thaw)),
    beginRestore: serve(admin(beginRestore)),
    endRestore: done(admin(endRestore)),
    attachVolume: done(admin(attachVolume)),
    detachVolume: done(admin(detachVolume)),
    release: done(admin(release)),
    rollBack: serve(admin(rollBack)),
  };
}
