/**
 * A line is one ATP connection between a device and a server. It carries a session for each volume that the device uses
 * there, so that priorities hold across volumes. A session's calls name it by a number that the client has chosen.
 */
import { z } from "zod";
import type { Handlers, Service } from "../atp/rpc-types.js";
import { principalSchema } from "./access.js";
import { registryService } from "./administration.js";
import { countSchema } from "./attributes.js";
import { runSchema, seenSchema } from "./handshake.js";
import { clientService, serverService } from "./services.js";

const nothing = z.object({});
const serverName = z.string().max(300);

const storeSchema = z.enum(["database", "chunk store"]);
export type StoreKind = z.infer<typeof storeSchema>;

/** What a device is told of the registry. Of two, the one with the higher revision holds. */
const standingSchema = z.object({
  revision: countSchema,
  principal: principalSchema,
  /** The address of each server, as `HOST:PORT`. Empty with a single one. */
  servers: z.array(serverName),
});
export type Standing = z.infer<typeof standingSchema>;

const attachedSchema = z.object({
  run: runSchema,
  /** The highest identifier of this device that the volume has met. A cache put back from a backup skips past it. */
  highestId: countSchema,
  standing: standingSchema,
});
export type Attached = z.infer<typeof attachedSchema>;

type InSession<S extends Service> = {
  readonly [Name in keyof S]: {
    readonly request: z.ZodTuple<[typeof countSchema, S[Name]["request"]], null>;
    readonly reply: S[Name]["reply"];
  };
};

function inSession<S extends Service>(service: S): InSession<S> {
  const methods = Object.entries(service).map(([name, { request, reply }]) => [
    name,
    { request: z.tuple([countSchema, request]), reply },
  ]);
  return Object.fromEntries(methods) as InSession<S>;
}

/** Handlers that pass each call to those of its session. `find` throws `ECONNRESET` for one that has ended. */
export function bySession<S extends Service>(
  service: S,
  find: (session: number) => Handlers<S> | Promise<Handlers<S>>,
): Handlers<InSession<S>> {
  type Any = Handlers<Service>;
  const pass =
    (name: string): Any[string] =>
    (body, context) => {
      const [session, request] = body as [number, unknown];
      const found = find(session) as Any | Promise<Any>;
      const call = (handlers: Any): unknown => handlers[name]?.(request, context);
      return found instanceof Promise ? found.then(call) : call(found);
    };
  return Object.fromEntries(Object.keys(service).map((name) => [name, pass(name)])) as Handlers<InSession<S>>;
}

export const serverLine = {
  ...inSession(serverService),
  ...registryService,

  /**
   * Begins a session, and ends the device's older one with that volume. `EAGAIN` if nobody serves the volume just now,
   * `ESTALE` if it is gone, and `ERESTORED` if it has gone back to a state before `seen`.
   */
  attach: {
    request: z.object({ session: countSchema, volume: countSchema, seen: seenSchema.optional() }),
    reply: z.union([attachedSchema, z.object({ elsewhere: serverName })]),
  },
  /** Ends a session as a lost connection would. */
  detach: { request: z.object({ session: countSchema }), reply: nothing },
  /** The server to ask for a volume. */
  locate: { request: z.object({ volume: countSchema }), reply: z.object({ server: serverName.optional() }) },
} as const satisfies Service;

export const clientLine = {
  ...inSession(clientService),
  /** `lacking` is the store whose outage has ended it. */
  ended: { request: z.object({ session: countSchema, lacking: storeSchema.optional() }), reply: nothing },
  /** The user's teams, or the servers, have changed. The reply means that no program relies on the old rights. */
  standing: { request: standingSchema, reply: nothing },
} as const satisfies Service;

export type ServerLine = typeof serverLine;
export type ClientLine = typeof clientLine;
