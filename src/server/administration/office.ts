import { numberKey, parseNumberKey } from "../../platform/database.js";
import { FsError } from "../../protocol/errors.js";
import type { People } from "../registry/people.js";
import type { Registry } from "../registry/registry.js";
import { CATALOGUE, type VolumeRecord } from "../registry/tables.js";
import { getNode } from "../updates/tree.js";
import { glimpse } from "../volumes/keyspace.js";
import type { Site } from "../volumes/site.js";
import type { Volumes } from "../volumes/volumes.js";

export const MAX_VOLUMES = 50_000;
const PAGE_ITEMS = 200;

/** What the calls outside any session work with. */
export interface Office extends Site {
  readonly volumes: Volumes;
  /** Resolves when the devices in reach have heard of the registry's last change. */
  informed(): Promise<void>;
}

export function demandAdmin(people: People, device: number): void {
  const { user, admin } = people.principalOf(device);
  if (!admin)
    throw new FsError("EPERM", `${user} is not an administrator; use a mount whose invitation was made with --admin`);
}

/** The names that follow `after`. */
export function pageOf(names: Iterable<string>, after: string, size = PAGE_ITEMS): { page: string[]; more: boolean } {
  const rest = [...names].filter((name) => name > after).sort();
  return { page: rest.slice(0, size), more: rest.length > size };
}

export interface Listed {
  readonly number: number;
  readonly key: string;
  readonly record: VolumeRecord;
}

export function listedVolumes(registry: Registry): Listed[] {
  return [...registry.all(CATALOGUE)]
    .filter(([, record]) => !record.removed)
    .map(([key, record]) => ({ number: parseNumberKey(key), key, record }));
}

export function volumeNamed(registry: Registry, name: string): Listed {
  const found = listedVolumes(registry).find(({ record }) => record.name === name);
  if (!found) throw new FsError("ENOENT", `there is no volume "${name}"; "mfs volume list" shows them`);
  return found;
}

/** The read-only volume that has this frozen one among its releases. */
export function releaseOf(registry: Registry, frozen: number | undefined): Listed | undefined {
  return listedVolumes(registry).find(({ record }) => record.releases?.some(({ volume }) => volume === frozen));
}

export function isNameTaken(registry: Registry, name: string): boolean {
  return listedVolumes(registry).some(({ record }) => record.name === name);
}

export function checkFreeName(registry: Registry, name: string): void {
  if (isNameTaken(registry, name))
    throw new FsError("EEXIST", `there is a volume "${name}" already; choose another name`);
  if (registry.all(CATALOGUE).size >= MAX_VOLUMES)
    throw new FsError("ENOSPC", `there are ${MAX_VOLUMES} volumes, which is the limit; remove some`);
}

export async function isAttached({ meta, registry }: Site, { point }: VolumeRecord): Promise<boolean> {
  if (!point || registry.get(CATALOGUE, numberKey(point.volume))?.removed) return false;
  return (await getNode(glimpse(meta, point.volume), point.node)) !== undefined;
}
