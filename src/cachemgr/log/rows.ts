/**
 * A log record as the store holds it. A start reads the whole log, and a long one is nearly all new files, so their two
 * records are arrays: those are less than half as large as maps, and several times quicker to read. The rest are maps.
 */
import { type Id, ROOT_VOLUME } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { Placement } from "../contents/blob.js";
import type { Sum } from "../contents/checksums.js";
import type { Extent } from "../contents/extents.js";
import { type LoggedUpdate, type LogRecord, sharedSeen } from "./entry.js";

const CREATE = 0;
const STORE = 1;

type Common = [
  id: Id,
  timeNs: bigint,
  volume: number,
  directory: Id,
  name: Name,
  mode: number,
  uid: number,
  gid: number,
];
type Version = [node: Id, seen: Id[], size: number, mtimeNs: bigint];
type Place = [blob: number, blobEnd: number, blobBytes: number, sums: readonly Sum[], extents: readonly Extent[]];
type CreateRow = [typeof CREATE, ...Common];
type StoreRow = [typeof STORE, ...Common, ...Version, ...Place];

export type LogRow = CreateRow | StoreRow | (LogRecord & { readonly placement?: Placement });

export function rowOf(record: LogRecord, placement: Placement | undefined): LogRow {
  const { update, volume = ROOT_VOLUME } = record;
  const { id, timeNs } = update;
  if (update.kind === "create" && !record.isDirectory && !update.rdev && update.target === undefined)
    return [CREATE, id, timeNs, volume, update.directory, update.name, update.mode, update.uid, update.gid];
  if (!placement) return record;
  if (update.kind !== "store" || record.origin !== undefined || record.partner !== undefined)
    return { ...record, placement };
  const { directory, name, mode, uid, gid } = update.home;
  const common: Common = [id, timeNs, volume, directory, name, mode, uid, gid];
  const { blob, blobEnd, blobBytes, sums, extents } = placement;
  return [
    STORE,
    ...common,
    update.node,
    update.seen,
    update.size,
    update.mtimeNs,
    blob,
    blobEnd,
    blobBytes,
    sums,
    extents,
  ];
}

/** A store mostly follows its create, and then shares the name with `before`. */
export function recordIn(row: LogRow, before?: LoggedUpdate): LogRecord {
  if (!Array.isArray(row)) {
    const { placement: _, ...record } = row;
    return record;
  }
  const { 1: id, 2: timeNs, 3: volume, 4: directory, 6: mode, 7: uid, 8: gid } = row;
  const name = before?.kind === "create" && before.name === row[5] ? before.name : copyOf(row[5]);
  if (row[0] === CREATE) return { update: { kind: "create", id, timeNs, directory, name, mode, uid, gid }, volume };
  const { 9: node, 11: size } = row;
  const seen = sharedSeen(row[10]);
  // Equal bigints would otherwise be two objects.
  const mtimeNs = row[12] === timeNs ? timeNs : row[12];
  const home = { directory, name, mode, uid, gid };
  return { update: { kind: "store", id, timeNs, node, seen, size, mtimeNs, home }, volume };
}

/** A decoded string is a slice of a longer one, which it keeps alive. */
function copyOf(name: Name): Name {
  return Buffer.from(name).toString();
}

export function placementIn(row: LogRow): Placement | undefined {
  if (!Array.isArray(row)) return row.placement;
  if (row[0] === CREATE) return undefined;
  const { 11: size, 13: blob, 14: blobEnd, 15: blobBytes, 16: sums, 17: extents } = row;
  return { blob, blobEnd, blobBytes, sums, size, extents };
}
