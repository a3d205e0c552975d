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
export const MAX_DEVICES = 2 ** 19;
/** Identifiers from here on belong to the nodes of read-only volumes. */
export const FIRST_FROZEN_ID = MAX_DEVICES * IDS_PER_DEVICE;
/** A read-only volume's number is that of its source, plus a multiple of this. */
export const VOLUME_NUMBERS = 2 ** 24;
/** Each volume numbers its file groups in a range of this size. */
export const GROUPS_PER_VOLUME = 2 ** 29;

export const idSchema = z.int().min(0);

export function deviceOf(id: Id): number {
  return Math.floor(id / IDS_PER_DEVICE);
}

/** Whether one device made both, and made `id` after `other`. */
export function follows(id: Id, other: Id): boolean {
  return id > other && deviceOf(id) === deviceOf(other);
}

export function isReadOnly(volume: number): boolean {
  return volume >= VOLUME_NUMBERS;
}

/** The volume whose past a read-only one shows. */
export function sourceOf(volume: number): number {
  return volume % VOLUME_NUMBERS;
}

export function volumeOfGroup(group: Id): number {
  return Math.floor(group / GROUPS_PER_VOLUME) + ROOT_VOLUME;
}

/** The directory that a volume's root has as `.snapshots`, although no listing shows it. */
export function snapshotsOf(root: Id): Id {
  return root + 1;
}
