import { readFile } from "node:fs/promises";
import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import type { Client } from "../cachemgr/client.js";
import type { ProgramWait } from "../cachemgr/monitor.js";
import { SetupError } from "../protocol/errors.js";
import type { PriorityTable } from "../protocol/priorities.js";
import { answer } from "./answers.js";
import type { EmulatedLink } from "./emulated-link.js";
import type { History } from "./history.js";
import { MAX_LINK_BYTES_PER_SECOND, MIN_LINK_BYTES_PER_SECOND, refreshMsFor } from "./limits.js";
import { checkedTable, tableSchema, tomlOf } from "./priorities.js";
import { type MountState, type NamedWait, type Neighbour, type Site, totalOf } from "./site.js";

const MAX_SHOWN_CONFLICTS = 50;

const settleSchema = z.strictObject({ id: z.int().min(1), keep: z.enum(["copy", "original", "both"]) });
const linkSchema = z.strictObject({
  bytesPerSecond: z.number().min(MIN_LINK_BYTES_PER_SECOND).max(MAX_LINK_BYTES_PER_SECOND).optional(),
  isCut: z.boolean().optional(),
});

/** What `mfs try` adds to a mount's page. */
export interface Playground {
  readonly neighbours: readonly Neighbour[];
  readonly link?: EmulatedLink;
}

/** A running mount, as far as its page may see and steer it. */
export interface Steered extends Playground {
  readonly mountPoint: string;
  readonly isReadOnly: boolean;
  readonly client: Pick<Client, "status" | "monitor" | "settle">;
  readonly history: History;
  /** The table in force, and the one from the configuration. */
  priorities(): { readonly current: PriorityTable; readonly loaded: PriorityTable };
  setPriorities(table: PriorityTable): void;
}

function taking<Request>(
  schema: z.ZodType<Request>,
  act: (request: Request) => unknown,
): (request: unknown) => Promise<void> {
  return async (request) => {
    const result = schema.safeParse(request);
    if (result.success) return void (await act(result.data));
    const [issue] = result.error.issues;
    throw new SetupError(`${issue?.path.join(".") || "the request"} is wrong (${issue?.message}); correct it`);
  };
}

/** A thread's `comm` can be read while it is stuck in the mount, which its `cmdline` sometimes cannot. */
async function named(wait: ProgramWait): Promise<NamedWait> {
  const name = wait.thread ? await readFile(`/proc/${wait.thread}/comm`, "utf8").catch(() => "") : "";
  return { ...wait, program: name.trim() || "A program" };
}

async function stateOf(mount: Steered): Promise<MountState> {
  const { client, history, mountPoint, isReadOnly, neighbours } = mount;
  // Someone is watching, and should not be told that all is well on a link that has gone.
  client.monitor.probe();
  const [status, found, measurements] = [client.status(), client.monitor.work(), client.monitor.measurements()];
  const { current, loaded } = mount.priorities();
  const moments = history.moments();
  const speeds = {
    receivedBytesPerSecond: totalOf(moments.at(-1)?.down),
    uploadedBytes: history.uploadedBytes(),
    uploadBytesPerSecond: history.uploadBytesPerSecond(status.unsent.oldestAgeMs),
  };
  const work = { ...found, programs: await Promise.all(found.programs.map(named)) };
  return {
    kind: "mount",
    neighbours,
    refreshMs: refreshMsFor(status.unsent.updates),
    mountPoint,
    isReadOnly,
    answers: answer({ status, work, outageMs: measurements.currentOutageMs, ...speeds }),
    status: { ...status, conflicts: status.conflicts.slice(0, MAX_SHOWN_CONFLICTS) },
    conflictCount: status.conflicts.length,
    work,
    history: moments,
    priorities: current,
    editedPriorities: isDeepStrictEqual(current, loaded) ? undefined : tomlOf(current),
    emulatedLink: mount.link?.setting,
    measurements,
  };
}

export function mountSite(mount: Steered): Site {
  const { client, link } = mount;
  const settle = taking(settleSchema, ({ id, keep }) => {
    if (!mount.isReadOnly) return client.settle(id, keep);
    throw new SetupError(`${mount.mountPoint} is mounted read-only; do that through a mount that may write`);
  });
  const actions = new Map([
    ["settle", settle],
    ["priorities", taking(tableSchema, (table) => mount.setPriorities(checkedTable(table)))],
    ["reset-priorities", taking(z.strictObject({}), () => mount.setPriorities(mount.priorities().loaded))],
  ]);
  if (link)
    actions.set(
      "link",
      taking(linkSchema, (changes) => link.change(changes)),
    );
  return {
    state: () => stateOf(mount),
    metrics: async () => (await import("./metrics.js")).clientMetrics(client.status(), client.monitor.measurements()),
    actions,
  };
}
