/** What both halves of RPC share: limits, and the checks on bodies that come and go. */
import { z } from "zod";
import type { Connection } from "./connection.js";
import { RpcError } from "./rpc-types.js";
import { type Body, decodeBody, encodeBody } from "./rpc-wire.js";

export const DEFAULT_MAX_OPEN_CALLS = 4096;
/** The requests of open calls, together. */
export const MAX_OPEN_REQUEST_BYTES = 64 * 1024 * 1024;
/** A callee allows this many times the caller's limits: it also counts cancelled handlers and unacknowledged replies. */
export const CALLEE_SLACK = 3;

export function describe(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function packBody(connection: Connection, value: unknown, what: string): Body {
  let body: Body;
  try {
    body = encodeBody(value);
  } catch (error) {
    throw new RpcError("EPROTO", `${what} cannot be encoded: ${describe(error)}`);
  }
  const { peerBytes } = connection.messageLimits;
  if (body.bytes > peerBytes)
    throw new RpcError("EMSGSIZE", `${what} has ${body.bytes} bytes; the limit is ${peerBytes}`);
  return body;
}

export function unpackBody(connection: Connection, body: Buffer, what: string): { value: unknown; bytes: number } {
  try {
    return decodeBody(body, connection.messageLimits.localBytes);
  } catch (error) {
    throw new RpcError("EPROTO", `${what} cannot be decoded: ${describe(error)}`);
  }
}

const compiledSchemas = new WeakMap<z.ZodType, z.ZodType>();

function compiled<Schema extends z.ZodType>(schema: Schema): Schema {
  if (!compiledSchemas.has(schema)) compiledSchemas.set(schema, z.compile(schema));
  return compiledSchemas.get(schema) as Schema;
}

export function check<Schema extends z.ZodType>(schema: Schema, value: unknown, what: string): z.infer<Schema> {
  const result = compiled(schema).safeParse(value);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  const place = issue?.path.length ? ` at ${issue.path.join(".")}` : "";
  throw new RpcError("EPROTO", `${what} is malformed${place}: ${issue?.message}`);
}
