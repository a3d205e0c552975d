import { FsError } from "../../protocol/errors.js";
import {
  FIRST_FROZEN_ID,
  IDS_PER_DEVICE,
  ROOT_ID,
  ROOT_VOLUME,
  snapshotsOf,
  VOLUME_NUMBERS,
} from "../../protocol/ids.js";
import type { Edit, Registry } from "./registry.js";
import { COUNTERS } from "./tables.js";

/** From the first number to the end. None is ever given out twice. */
const RANGES = {
  volumes: [ROOT_VOLUME + 1, VOLUME_NUMBERS],
  nodes: [snapshotsOf(ROOT_ID) + 1, IDS_PER_DEVICE],
  snapshots: [FIRST_FROZEN_ID, Number.MAX_SAFE_INTEGER],
} as const;

/** The first of `count` numbers in a row. One edit can take each kind only once. */
export function takeNumbers(registry: Registry, edit: Edit, kind: keyof typeof RANGES, count: number): number {
  const [start, end] = RANGES[kind];
  const first = registry.get(COUNTERS, kind) ?? start;
  if (count > end - first) throw new FsError("ENOSPC", `this server has used up its identifiers for ${kind}`);
  edit.put(COUNTERS, kind, first + count);
  return first;
}
