import { z } from "zod";
import { FsError } from "./errors.js";
import { MAX_NAME_BYTES } from "./limits.js";

/** Names are bytes, held as a string with one code unit for each byte (Node's "latin1"). */
export type Name = string;

export const SNAPSHOTS_NAME: Name = ".snapshots";

const NOT_NAME_BYTE = /[/\0\u0100-\uffff]/;
const NOT_BYTE = /[\0\u0100-\uffff]/;

function isName(name: string): boolean {
  return name !== "" && name !== "." && name !== ".." && !NOT_NAME_BYTE.test(name);
}

export function isBytes(text: string): boolean {
  return !NOT_BYTE.test(text);
}

export const nameSchema = z.string().max(MAX_NAME_BYTES).refine(isName, "not a file name");

/** A non-empty string of bytes other than NUL. */
export function bytesSchema(maxBytes: number): z.ZodString {
  return z.string().min(1).max(maxBytes).refine(isBytes, "not a string of bytes");
}

export function checkName(name: Name): void {
  if (name.length > MAX_NAME_BYTES) throw new FsError("ENAMETOOLONG", `a name has at most ${MAX_NAME_BYTES} bytes`);
  if (!isName(name)) throw new FsError("EINVAL", "not a file name");
}

export function nameFromText(text: string): Name {
  return Buffer.from(text, "utf8").toString("latin1");
}

export function nameToText(name: Name): string {
  return Buffer.from(name, "latin1").toString("utf8");
}
