import { z } from "zod";
import { bufferSchema, countSchema } from "./attributes.js";

/** The last run of the server that a cache has talked to, and the highest change number that it has heard of. */
const seenSchema = z.object({ run: z.string().regex(/^[\w-]{1,32}$/), change: countSchema });
export type Seen = z.infer<typeof seenSchema>;

/** What a client puts, as MessagePack, in the first message of ATP's handshake. */
export const helloSchema = z.object({
  protocol: countSchema,
  /** The invitation. The first device key that presents it keeps it. */
  token: bufferSchema,
  /** For conflict names and status. The server makes it safe and unique. */
  deviceName: z.string().max(64),
  seen: seenSchema.optional(),
});
export type Hello = z.infer<typeof helloSchema>;

/** What the server answers when it accepts. */
export const welcomeSchema = z.object({
  protocol: countSchema,
  device: countSchema,
  deviceName: z.string(),
  user: z.string(),
  run: seenSchema.shape.run,
  /** Changes when the server's data is replaced by another's, though its key stays. */
  dataId: bufferSchema,
  /** The highest identifier of this device that the server has met. A cache put back from a backup skips past it. */
  highestId: countSchema,
});
export type Welcome = z.infer<typeof welcomeSchema>;

/** What the server answers when it refuses. */
export const refusalSchema = z.object({
  reason: z.enum(["protocol", "unknown-token", "used-token", "expired-token", "revoked", "restored", "busy"]),
  /** The server's own protocol version. */
  protocol: countSchema,
});
export type Refusal = z.infer<typeof refusalSchema>;
