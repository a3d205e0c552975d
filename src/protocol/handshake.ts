import { z } from "zod";
import { bufferSchema, countSchema } from "./attributes.js";

export const runSchema = z.string().regex(/^[\w-]{1,32}$/);

/** The last run of a volume that a cache has talked to, and the highest change number that it has heard of. */
export const seenSchema = z.object({ run: runSchema, change: countSchema });
export type Seen = z.infer<typeof seenSchema>;

/** What a client puts, as MessagePack, in the first message of ATP's handshake. */
export const helloSchema = z.object({
  protocol: countSchema,
  /** The invitation. The first device key that presents it keeps it. */
  token: bufferSchema,
  /** For conflict names and status. The server makes it safe and unique. */
  deviceName: z.string().max(64),
});
export type Hello = z.infer<typeof helloSchema>;

/** What the server answers when it accepts. */
export const welcomeSchema = z.object({
  protocol: countSchema,
  device: countSchema,
  deviceName: z.string(),
  user: z.string(),
  /** Its address as other servers give it. Empty for a single server. */
  server: z.string(),
  /** Changes when the server's data is replaced by another's, though its key stays. */
  dataId: bufferSchema,
});
export type Welcome = z.infer<typeof welcomeSchema>;

/** What the server answers when it refuses. */
export const refusalSchema = z.object({
  reason: z.enum(["protocol", "unknown-token", "used-token", "expired-token", "revoked", "busy"]),
  /** The server's own protocol version. */
  protocol: countSchema,
});
export type Refusal = z.infer<typeof refusalSchema>;
