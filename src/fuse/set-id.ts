import { constants } from "node:fs";
import type { FileHandle } from "../cachemgr/file-system.js";
import type { Request } from "./request.js";

const SET_USER_ID = 0o4000;
const SET_GROUP_ID = 0o2000;

/** The permissions that a write or a change of owner leaves, or undefined if it leaves them all. */
export function withoutSetId(mode: number): number | undefined {
  // Without group execution, the set-group-ID bit grants nothing and stays.
  const cleared = mode & (mode & constants.S_IXGRP ? SET_USER_ID | SET_GROUP_ID : SET_USER_ID);
  return cleared === 0 ? undefined : mode & 0o7777 & ~cleared;
}

/** Returns whether there was anything to clear. The kernel, which has asked for it, still keeps the old mode. */
export async function clearSetId(handle: FileHandle, request: Request): Promise<boolean> {
  const permissions = withoutSetId(handle.stat().mode);
  if (permissions !== undefined) await handle.setattr({ permissions }, request);
  return permissions !== undefined;
}
