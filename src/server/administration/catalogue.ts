/** Making, listing, renaming, removing and moving volumes. */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { numberKey } from "../../platform/database.js";
import type { RegistryService, VolumeReport } from "../../protocol/administration.js";
import { FsError } from "../../protocol/errors.js";
import { ROOT_VOLUME, sourceOf } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import { takeNumbers } from "../registry/counters.js";
import { CATALOGUE, LEASES, type VolumeRecord } from "../registry/tables.js";
import { STATE } from "../tables.js";
import { pathTo } from "../updates/tree.js";
import { glimpse } from "../volumes/keyspace.js";
import { countNamed, holdsAnything, keepsDeleted } from "../volumes/removal.js";
import type { Site } from "../volumes/site.js";
import { checkFreeName, isAttached, type Listed, listedVolumes, type Office, pageOf, volumeNamed } from "./office.js";

const MAX_NESTED_VOLUMES = 64;

export async function volumes(
  site: Site,
  { after }: RequestOf<RegistryService["volumes"]>,
): Promise<ReplyOf<RegistryService["volumes"]>> {
  const byName = new Map(listedVolumes(site.registry).map((listed) => [listed.record.name, listed]));
  const { page, more } = pageOf(byName.keys(), after);
  return { items: await Promise.all(page.map((name) => reportOf(site, byName.get(name) as Listed))), more };
}

export function createVolume(
  office: Office,
  { name, access, server, nonce }: RequestOf<RegistryService["createVolume"]>,
): Promise<ReplyOf<RegistryService["createVolume"]>> {
  const { registry, tenure } = office;
  return registry.change((edit) => {
    const made = nonce !== undefined && listedVolumes(registry).find(({ record }) => record.nonce === nonce);
    if (made) return { volume: made.number, root: made.record.root };
    checkFreeName(registry, name);
    if (server !== undefined) checkServer(office, server);
    const volume = takeNumbers(registry, edit, "volumes", 1);
    const root = takeNumbers(registry, edit, "nodes", 2);
    edit.put(CATALOGUE, numberKey(volume), { name, root, access, nonce });
    const home = server ?? leastLoaded(office);
    if (home !== undefined && tenure.self)
      edit.put(LEASES, numberKey(volume), { server: home, fence: 0, isHandedOver: true });
    return { volume, root };
  });
}

export function renameVolume(
  { registry }: Office,
  { name, to }: RequestOf<RegistryService["renameVolume"]>,
): Promise<void> {
  return registry.change((edit) => {
    const { key, record } = volumeNamed(registry, name);
    checkFreeName(registry, to);
    edit.put(CATALOGUE, key, { ...record, name: to });
  });
}

/** Its server deletes its data in the background. */
export async function removeVolume(
  office: Office,
  { name, force, dryRun }: RequestOf<RegistryService["removeVolume"]>,
): Promise<void> {
  const { registry, meta } = office;
  const { number, key, record } = volumeNamed(registry, name);
  if (number === ROOT_VOLUME) throw new FsError("EBUSY", "the root volume cannot be removed; delete its files instead");
  for (const { record: other } of listedVolumes(registry)) {
    if (other.releases?.some(({ volume }) => sourceOf(volume) === number))
      throw new FsError("EBUSY", `${other.name} is released from ${name}; remove that first`);
    if (other.point?.volume === number && (await isAttached(office, other)))
      throw new FsError("EBUSY", `${other.name} is attached inside ${name}; detach it first`);
  }
  if (!force && (await holdsAnything(glimpse(meta, number), record.root)))
    throw new FsError("ENOTEMPTY", `${name} holds files or snapshots; --force deletes them, and cannot be undone`);
  if (!force && (await keepsDeleted(glimpse(meta, number), number)))
    throw new FsError(
      "ENOTEMPTY",
      `${name} keeps files that a client deleted while it had unsent work; try again two minutes after that client has synced or been revoked, or use --force`,
    );
  if (dryRun) return;
  if (await isAttached(office, record)) throw new FsError("EBUSY", `${name} is attached; detach it first`);
  await registry.change((edit) => {
    if (record.releases) edit.delete(CATALOGUE, key);
    else
      edit.put(CATALOGUE, key, {
        ...volumeNamed(registry, name).record,
        removed: true,
        ...(!force && { unlessFilled: true }),
      });
  });
}

export async function moveVolume(
  office: Office,
  { name, server }: RequestOf<RegistryService["moveVolume"]>,
): Promise<void> {
  const { number, record } = volumeNamed(office.registry, name);
  if (record.releases) throw new FsError("EINVAL", `${name} is read-only, so every server serves it already`);
  checkServer(office, server);
  if (office.tenure.ownerOf(number) === server) return;
  if (!(await office.tenure.isRunning(server)))
    throw new FsError("EHOSTDOWN", `the server at ${server} has fallen silent, so ${name} stays where it is`);
  if (!(await office.volumes.handOver(number, server)))
    throw new FsError("EAGAIN", `${name} is changing servers; try again`);
}

function checkServer({ tenure }: Site, server: string): void {
  const servers = tenure.servers();
  if (servers.length === 0)
    throw new FsError("EINVAL", "there is only one server; docs/scaling.md tells how to add more");
  if (!servers.includes(server))
    throw new FsError("ENOENT", `no server is at ${server}; they are ${servers.join(", ")}`);
}

function leastLoaded({ registry, tenure }: Site): string | undefined {
  const owners = [...registry.all(LEASES).values()].map(({ server }) => server);
  const load = (server: string): number => owners.filter((owner) => owner === server).length;
  return tenure.servers().sort((a, b) => load(a) - load(b))[0];
}

async function reportOf(site: Site, { number, key, record }: Listed): Promise<VolumeReport> {
  const report = { name: record.name, volume: number, path: (await namesTo(site, number, record))?.join("/") };
  if (record.releases) return { ...report, releases: record.releases.map(({ label }) => label) };
  const view = glimpse(site.meta, number);
  const { files = 0, usedBytes = 0, quotaBytes, snapshots: frozen, restore } = (await view.get(STATE, key)) ?? {};
  const snapshots = frozen ? await countNamed(view) : 0;
  const server = site.tenure.ownerOf(number) || undefined;
  return { ...report, server, files, usedBytes, quotaBytes, snapshots, restoring: restore?.dump };
}

async function namesTo(site: Site, number: number, record: VolumeRecord): Promise<Name[] | undefined> {
  const names: Name[] = [];
  let [volume, at]: [number, VolumeRecord | undefined] = [number, record];
  for (let steps = 0; volume !== ROOT_VOLUME; steps++) {
    if (!at?.point || steps > MAX_NESTED_VOLUMES || !(await isAttached(site, at))) return undefined;
    volume = at.point.volume;
    names.unshift(...(await pathTo(glimpse(site.meta, volume), at.point.node)));
    at = site.registry.get(CATALOGUE, numberKey(volume));
  }
  return names;
}
