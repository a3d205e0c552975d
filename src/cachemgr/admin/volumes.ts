import { sleep } from "../../platform/clock.js";
import { checkLabel, LABEL } from "../../protocol/access.js";
import type { VolumeReport } from "../../protocol/administration.js";
import type { Attributes } from "../../protocol/attributes.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import { NONE } from "../../protocol/ids.js";
import { nameToText } from "../../protocol/names.js";
import { OUTAGE_MS, type Session } from "../session/session.js";
import { pathText } from "../status.js";
import { ignore } from "../waiting.js";
import { type Desk, pathInMount, type Spot } from "./desk.js";

const MOVE_RETRY_MS = 500;

export interface QuotaReport {
  /** Where the volume is attached. */
  readonly volume: string;
  readonly usedBytes: number;
  readonly quotaBytes?: number;
}

interface Named {
  readonly name: string;
}

interface At {
  readonly path: string;
}

export class Volumes {
  constructor(private readonly desk: Desk) {}

  /** `servers` is empty with a single one. */
  async list(): Promise<{ volumes: VolumeReport[]; servers: readonly string[] }> {
    const volumes = (await this.desk.list("volumes")).map((volume) => ({
      ...volume,
      path: volume.path && nameToText(volume.path),
    }));
    return { volumes, servers: this.desk.parts.standing.servers };
  }

  /** Its root starts with the access list of the directory that it is attached in. Without a path, it is open to nobody. */
  async create({ name, path, server }: Named & Partial<At> & { readonly server?: string }): Promise<void> {
    const spot = path === undefined ? undefined : await freeSpot(this.desk, path);
    const access = spot ? this.desk.parts.rights.listOf(spot.directory) : [];
    await this.desk.ask("createVolume", { name: checkLabel(name, "volume"), access, server, nonce: this.desk.nonce() });
    try {
      if (spot) await attachAt(this.desk, spot, name);
    } catch (error) {
      await this.desk.ask("removeVolume", { name, force: false, dryRun: false }).catch(ignore);
      throw error;
    }
  }

  async attach({ name, path }: Named & At): Promise<void> {
    await attachAt(this.desk, await freeSpot(this.desk, path), checkLabel(name, "volume"));
  }

  async detach({ path }: At): Promise<void> {
    const { session, ...place } = await this.desk.spot(path);
    const isAttached = (await occupantOf(this.desk, place))?.mount !== undefined;
    await this.desk.callOnce(session, "detachVolume", place, isAttached ? "EINVAL" : undefined);
  }

  async rename({ name, to }: Named & { readonly to: string }): Promise<void> {
    await this.#named(name);
    await this.desk.askOnce("renameVolume", { name, to: checkLabel(to, "volume") }, "ENOENT");
  }

  /** Detaches it too. Without `force`, it must hold nothing. */
  async remove({ name, force = false }: Named & { readonly force?: boolean }): Promise<void> {
    const { volume, path, releases } = await this.#named(name);
    if (!releases) await this.desk.sendAll(this.desk.parts.sessions.at(volume));
    await this.desk.ask("removeVolume", { name, force, dryRun: true });
    if (path !== undefined) await this.detach({ path });
    await this.desk.askOnce("removeVolume", { name, force, dryRun: false }, "ENOENT");
  }

  /** Resolves when that server serves it. */
  async move({ name, server }: Named & { readonly server: string }): Promise<void> {
    const { volume, releases } = await this.#named(name);
    const session = releases ? undefined : this.desk.parts.sessions.at(volume);
    await this.#askToMove(name, server, session);
    if (!session) return;
    const found = await this.desk.online(session, async (link) => {
      await link.call("validate", { idSteps: [], changeSteps: [] }, "attributes").reply;
      return link.wire.server;
    });
    if (found !== server) throw new FsError("EAGAIN", `${name} has passed to ${found} instead; try again`);
  }

  /** Sets the quota of the volume that holds `path`, if `bytes` is given. Null is none. */
  async quota({ path, bytes }: At & { readonly bytes?: number | null }): Promise<QuotaReport> {
    const { quotas, view } = this.desk.parts;
    const session = await this.desk.volumeAt(path);
    if (bytes !== undefined) await this.desk.call(session, "setQuota", { bytes });
    await session.consult(true, () => session.renew());
    return { volume: pathText(view, view.rootOf(session.volume) ?? NONE), ...quotas.usage(session.volume) };
  }

  /** Shows a snapshot of the volume that holds `path` at `to`, in the place of any earlier release. `name` is for a new one. */
  async release({
    path,
    snapshot,
    to,
    name,
  }: At & { readonly snapshot: string; readonly to: string; readonly name?: string }): Promise<void> {
    const [source, { session, ...place }] = [await this.desk.volumeAt(path), await this.desk.spot(to)];
    const { volumes } = await this.list();
    const volume = (await occupantOf(this.desk, place)) ? "release" : newName(volumes, place, name);
    const label = `${volumes.find((other) => other.volume === source.volume)?.name}@${checkLabel(snapshot, "snapshot")}`;
    const of = await this.desk.call(source, "freeze", { snapshot, nonce: this.desk.nonce() });
    try {
      await this.desk.call(session, "release", { ...place, volume, of, label });
    } catch (error) {
      // It is open to all whom its old lists let in. A call that has had no answer may yet take effect.
      if (codeOf(error) !== "EHOSTDOWN") await this.desk.call(source, "thaw", { volume: of.volume }).catch(ignore);
      throw error;
    }
  }

  /** Returns the release that is shown now. */
  async rollBack({ path }: At): Promise<{ label: string }> {
    const { session, ...place } = await this.desk.spot(path);
    const from = (await occupantOf(this.desk, place))?.mount?.volume ?? NONE;
    return this.desk.call(session, "rollBack", { ...place, from });
  }

  /** The server that is asked may just have lost the volume. The session then follows it, and the new one is asked. */
  async #askToMove(name: string, server: string, session: Session | undefined): Promise<void> {
    const { clock } = this.desk.parts.platform;
    for (const endMs = clock.nowMs() + OUTAGE_MS; ; await sleep(clock, MOVE_RETRY_MS)) {
      try {
        return void (await this.desk.ask("moveVolume", { name, server }, session));
      } catch (error) {
        if (codeOf(error) !== "EAGAIN" || clock.nowMs() >= endMs) throw error;
      }
    }
  }

  async #named(name: string): Promise<VolumeReport> {
    const found = (await this.list()).volumes.find((volume) => volume.name === name);
    if (!found) throw new FsError("ENOENT", `there is no volume "${name}"; "mfs volume list" shows them`);
    return found;
  }
}

export async function freeSpot(desk: Desk, path: string): Promise<Spot> {
  const spot = await desk.spot(path);
  if (await occupantOf(desk, spot))
    throw new FsError("EEXIST", `${pathInMount(path)} exists in the mount; give a path that does not`);
  return spot;
}

/** What a new volume at a spot is to be called: `name`, or the last part of its path. */
export function newName(volumes: readonly VolumeReport[], spot: Pick<Spot, "name">, name: string | undefined): string {
  const label = name === undefined ? nameToText(spot.name) : checkLabel(name, "volume");
  if (!LABEL.test(label))
    throw new FsError("EINVAL", `${JSON.stringify(label)} cannot name a volume; give another name with --name`);
  if (volumes.some((volume) => volume.name === label))
    throw new FsError("EEXIST", `there is a volume "${label}" already; give another name with --name`);
  return label;
}

function occupantOf(desk: Desk, { directory, name }: Omit<Spot, "session">): Promise<Attributes | undefined> {
  return desk.parts.namespace.findEntry([directory, name], undefined);
}

export async function attachAt(desk: Desk, { session, directory, name }: Spot, volume: string): Promise<void> {
  await desk.call(session, "attachVolume", { directory, name, volume });
}
