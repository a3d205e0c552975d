/** A volume is marked on the server while it is being filled, so that a restore which is lost midway can be run again. */
import { type AccessList, ALL_RIGHTS } from "../../protocol/access.js";
import type { VolumeReport } from "../../protocol/administration.js";
import { FsError, messageOf } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import { nameToText } from "../../protocol/names.js";
import { DumpChain } from "../dump/chain.js";
import type { Job, Totals } from "../dump/job.js";
import { Loader } from "../dump/loader.js";
import { findRemains } from "../dump/remains.js";
import { Trail } from "../dump/trail.js";
import type { Session } from "../session/session.js";
import { ignore } from "../waiting.js";
import type { Desk } from "./desk.js";
import { attachAt, freeSpot, newName } from "./volumes.js";

export interface RestoreRequest {
  /** A full dump, and then each incremental one in turn. */
  readonly files: readonly string[];
  /** A path that does not exist, where a new volume is attached, or the root of a volume that is empty. */
  readonly path: string;
  /** The new volume's. By default, the last part of `path`. */
  readonly name?: string;
}

export class Restorer {
  /** The volumes that this mount is filling now. */
  readonly #busy = new Set<number>();

  constructor(private readonly desk: Desk) {}

  async restore({ files, path, name }: RestoreRequest, job: Job): Promise<Totals> {
    const { desk } = this;
    const existing = await desk.find(path);
    const spot = existing ? undefined : await freeSpot(desk, path);
    const volumes = await desk.list("volumes");
    const isLeftOver = (volume: VolumeReport): boolean =>
      volume.restoring !== undefined &&
      (spot
        ? volume.path === undefined && volume.name === (name ?? nameToText(spot.name))
        : volume.volume === existing?.volume && desk.parts.view.isRoot(existing.id));
    const leftOver = volumes.find(isLeftOver);
    const label = spot && (leftOver?.name ?? newName(volumes, spot, name));
    if (existing && !leftOver) await this.#checkEmpty(existing.id, undefined);
    const chain = await DumpChain.verify(desk.parts.platform, files, job);
    try {
      const isResumed = leftOver?.restoring === chain.head.id;
      if (label === undefined) {
        if (!isResumed) await this.#checkEmpty((await desk.node(path)).id, leftOver);
        return await this.#fill(await desk.volumeAt(path), chain, isResumed, job, async () => {});
      }
      const attach = async (volume: number): Promise<void> =>
        attachAt(desk, await freeSpot(desk, path), await this.#nameOf(volume));
      if (!leftOver) return await this.#fillNew(label, chain, job, attach);
      if (!isResumed) throw otherDumps(leftOver, '"mfs volume remove --force" it');
      const { volume } = leftOver;
      return await this.#fill(desk.parts.sessions.at(volume), chain, true, job, () => attach(volume)).catch(
        async (error: unknown) => {
          // Without `force`, it goes only if it has been emptied.
          if (!this.#busy.has(volume)) await this.#remove(volume, false).catch(ignore);
          throw error;
        },
      );
    } finally {
      chain.close();
    }
  }

  async #checkEmpty(id: Id, leftOver: VolumeReport | undefined): Promise<void> {
    const { view, namespace } = this.desk.parts;
    if (view.isRoot(id) && (await namespace.list(id, undefined)).packed.length === 0) return;
    if (leftOver) throw otherDumps(leftOver, "empty it");
    throw new FsError("EEXIST", "that path exists; give one that does not, or the root of an empty volume");
  }

  async #fillNew(name: string, chain: DumpChain, job: Job, attach: (volume: number) => Promise<void>): Promise<Totals> {
    const { desk } = this;
    const made = await desk.ask("createVolume", { name, access: this.#ownList(), nonce: desk.nonce() });
    const session = desk.parts.sessions.at(made.volume);
    return this.#alone(session, async () => {
      try {
        await desk.call(session, "beginRestore", { dump: chain.head.id });
        const totals = await new Loader(desk, chain, made, job).run();
        await attach(made.volume);
        return totals;
      } catch (error) {
        await this.#remove(made.volume, true).catch(() => {
          throw unfinished(error, `the volume ${name} may be left part filled and unattached`);
        });
        throw error;
      }
    });
  }

  /** It is closed to other users meanwhile, and put back as it was before the first attempt if this one fails. */
  #fill(session: Session, chain: DumpChain, isResumed: boolean, job: Job, then: () => Promise<void>): Promise<Totals> {
    const { desk } = this;
    return this.#alone(session, async () => {
      await desk.sendAll(session);
      const { root, access, quotaBytes = null } = await desk.call(session, "beginRestore", { dump: chain.head.id });
      const target = { volume: session.volume, root };
      const setList = (entries: AccessList, recursive: boolean): Promise<unknown> =>
        desk.call(session, "setAccess", { directories: [root], entries, replace: true, strict: false, recursive });
      const remains = isResumed ? await findRemains(desk, session, root, chain, job) : undefined;
      const loader = new Loader(desk, chain, target, job, new Trail());
      try {
        await setList(this.#ownList(), isResumed);
        if (remains) await new Loader(desk, chain, target, job, remains).undo();
        const totals = await loader.run();
        await then();
        return totals;
      } catch (error) {
        try {
          await loader.undo();
          await desk.call(session, "setQuota", { bytes: quotaBytes });
          await setList(access, false);
          await desk.call(session, "endRestore", {});
        } catch {
          throw unfinished(error, "the volume may be part filled and closed to others");
        }
        throw error;
      }
    });
  }

  /** The mark goes after `work`, which must not undo what is whole because the answer to that was lost. */
  async #alone(session: Session, work: () => Promise<Totals>): Promise<Totals> {
    const { volume } = session;
    if (this.#busy.has(volume)) throw new FsError("EBUSY", "a restore is filling that volume now; wait for it");
    this.#busy.add(volume);
    try {
      const totals = await work();
      await this.desk.call(session, "endRestore", {});
      return totals;
    } finally {
      this.#busy.delete(volume);
    }
  }

  /** A restore takes long enough for its volume to be renamed, and for another to be given that name. */
  async #nameOf(volume: number): Promise<string> {
    const found = (await this.desk.list("volumes")).find((other) => other.volume === volume);
    if (!found) throw new FsError("ENOENT", "the volume that was being filled has been removed");
    return found.name;
  }

  async #remove(volume: number, force: boolean): Promise<void> {
    await this.desk.ask("removeVolume", { name: await this.#nameOf(volume), force, dryRun: false });
  }

  #ownList(): AccessList {
    return [[this.desk.parts.standing.principal.user, ALL_RIGHTS, 0]];
  }
}

function unfinished(error: unknown, state: string): FsError {
  return new FsError("EIO", `${messageOf(error)}; ${state}, so run the same command again to finish it`);
}

function otherDumps({ name }: VolumeReport, remedy: string): FsError {
  return new FsError(
    "EEXIST",
    `the volume ${name} holds an unfinished restore of other dumps; give those, or ${remedy}`,
  );
}
