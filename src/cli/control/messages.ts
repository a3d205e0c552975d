/**
 * What commands say to a running mount, over a Unix socket in its cache directory. A connection carries one request, as a
 * line of JSON, and gets lines of progress and then a result or an error. Hanging up cancels the request.
 */
import { z } from "zod";
import type { Availability, ClientStatus, ConflictReport, GroupReport, RefusedUpdate } from "../../cachemgr/client.js";
import type { ClientMeasurements } from "../../cachemgr/monitor.js";
import type { Step } from "../progress.js";

const aheadSchema = z.discriminatedUnion("command", [
  z.strictObject({ command: z.literal("pin"), path: z.string() }),
  z.strictObject({ command: z.literal("unpin"), path: z.string() }),
  z.strictObject({ command: z.literal("availability"), path: z.string() }),
  z.strictObject({ command: z.literal("makeGroup"), name: z.string(), paths: z.array(z.string()) }),
  z.strictObject({ command: z.literal("groups") }),
  z.strictObject({ command: z.literal("group"), name: z.string() }),
  z.strictObject({ command: z.literal("removeGroup"), name: z.string() }),
]);
export type AheadRequest = z.infer<typeof aheadSchema>;

export const requestSchema = z.discriminatedUnion("command", [
  ...aheadSchema.options,
  z.strictObject({ command: z.literal("status"), withToken: z.boolean().optional() }),
  z.strictObject({ command: z.literal("sync") }),
  z.strictObject({ command: z.literal("discard") }),
  z.strictObject({
    command: z.literal("admin"),
    part: z.string(),
    method: z.string(),
    argument: z.unknown().optional(),
  }),
  z.strictObject({ command: z.literal("unmount"), force: z.boolean(), timeoutMs: z.number().min(0) }),
  z.strictObject({ command: z.literal("configPath") }),
  z.strictObject({ command: z.literal("reload"), path: z.string().startsWith("/"), contents: z.base64() }),
  z.strictObject({ command: z.literal("conflicts") }),
  z.strictObject({ command: z.literal("settle"), id: z.int().min(1), keep: z.enum(["copy", "original", "both"]) }),
  z.strictObject({ command: z.literal("share"), path: z.string(), status: z.enum(["shared", "unshared", "auto"]) }),
]);
export type Request = z.infer<typeof requestSchema>;

export interface Progress {
  readonly link: ClientStatus["link"];
  /** What is unsent, less what has arrived of the uploads under way. */
  readonly backlog: { readonly updates: number; readonly bytes: number };
  /** What the request's own work last reported, if it reports. */
  readonly step?: Step;
}

export interface MountStatus extends ClientStatus, Pick<Progress, "backlog"> {
  readonly pid: number;
  readonly measurements: ClientMeasurements;
  /** Its address, which has the token only if that was asked for. */
  readonly dashboard?: string;
}

export interface Results {
  status: MountStatus;
  sync: { readonly refused: readonly RefusedUpdate[]; readonly openForWriting: readonly string[] };
  unmount: Pick<ClientStatus, "unsent" | "refused">;
  configPath: string | null;
  /** Keys of the configuration: those that changed, and those in which a flag wins over the file. */
  reload: { readonly changed: readonly string[]; readonly overridden: readonly string[] };
  conflicts: ConflictReport[];
  settle: null;
  discard: number;
  admin: unknown;
  share: { readonly changed: number };
  pin: null;
  unpin: null;
  availability: Availability;
  makeGroup: GroupReport;
  groups: GroupReport[];
  group: string[];
  removeGroup: null;
}

export type Reply<Result> = { readonly progress: Progress } | { readonly result: Result } | { readonly error: string };
