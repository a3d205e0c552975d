import { z } from "zod";
import { bufferSchema, countSchema } from "./attributes.js";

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
  /** Changes when the server's data is replaced by an older copy or by another's, though its key stays. */
  dataId: bufferSchema,
  /** The highest identifier of this device that the server has met. A cache put back from a backup skips past it. */
  highestId: countSchema,
});
export type Welcome = z.infer<typeof welcomeSchema>;

/** What the server answers when it refuses. */
export const refusalSchema = z.object({
  reason: z.enum(["protocol", "unknown-token", "used-token", "expired-token", "revoked", "busy"]),
  /** The server's own protocol version. */
  protocol: countSchema,
});
export type Refusal = z.infer<typeof refusalSchema>;
