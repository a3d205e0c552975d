import type { CallContext, Handlers, SendPolicy } from "../../atp/rpc-types.js";
import type { ServerService } from "../../protocol/services.js";
import type { Caller } from "./caller.js";
import { group, groups, makeGroup, removeGroup } from "./groups.js";
import { conflicts, list, lookup, validate } from "./listings.js";
import { fetch, lock, read } from "./reading.js";
import { share } from "./sharing.js";
import { commit, put, uploaded } from "./writing.js";

/** What handlers need of the connection. */
export interface Line {
  /** Resolves once the server would remember this session after a restart. */
  recorded(): Promise<void>;
  setPolicy(policy: SendPolicy): void;
  goodbye(unsent: boolean): Promise<void>;
}

export function createHandlers(caller: Caller, line: Line): Handlers<ServerService> {
  const { consistency, session, devices, vault } = caller;
  const serve =
    <Request, Reply>(handle: (caller: Caller, request: Request, signal: AbortSignal) => Promise<Reply>) =>
    async (request: Request, context: CallContext): Promise<Reply> => {
      consistency.heard(session);
      await line.recorded();
      session.assertOpen();
      return handle(caller, request, context.signal);
    };

  return {
    configure: ({ callbackPriority, pullPriority, ...policy }) => {
      session.callbackPriority = callbackPriority;
      session.pullPriority = pullPriority;
      line.setPolicy(policy);
      return {};
    },
    renew: serve(async (_caller, { floor, reading }) => {
      const versions = reading.map(([, version]) => version);
      await devices.renewed(session.device, floor, versions);
      return { ...(await vault.space()), serial: consistency.serial(session) };
    }),
    goodbye: serve(async (_caller, { unsent }) => {
      await line.goodbye(unsent);
      return {};
    }),
    invalidate: serve(async (_caller, request) => {
      await consistency.invalidate(session, request);
      return {};
    }),
    put: serve(async (_caller, request) => {
      await put(caller, request);
      return {};
    }),
    validate: serve(validate),
    lookup: serve(lookup),
    list: serve(list),
    fetch: serve(fetch),
    read: serve(read),
    uploaded: serve(uploaded),
    commit: serve(commit),
    lock: serve(lock),
    share: serve(share),
    makeGroup: serve(makeGroup),
    removeGroup: serve(removeGroup),
    group: serve(group),
    groups: serve(groups),
    conflicts: serve(conflicts),
  };
}
