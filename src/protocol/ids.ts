import { z } from "zod";

/**
 * Files, versions and updates draw their identifiers from one space: the number of the device that made them, times
 * 2^33, plus a counter of that device. So a client can allocate them offline, and a later one from the same device is
 * larger. A new file takes the identifier of its `create` update, and a version that of its `store`. Device 0 is the
 * server, and identifier 0 means "none".
 */
export type Id = number;

export const NONE: Id = 0;
export const ROOT_ID: Id = 1;
export const ROOT_VOLUME = 1;
export const IDS_PER_DEVICE = 2 ** 33;
export const MAX_DEVICES = 2 ** 20;

export const idSchema = z.int().min(0);

export function deviceOf(id: Id): number {
  return Math.floor(id / IDS_PER_DEVICE);
}

/** Whether one device made both, and made `id` after `other`. */
export function follows(id: Id, other: Id): boolean {
  return id > other && deviceOf(id) === deviceOf(other);
}
