import { type AccessList, ALL_RIGHTS, OPEN_ACCESS } from "../../protocol/access.js";
import { FsError, messageOf } from "../../protocol/errors.js";
import { DumpChain, readBase } from "../dump/chain.js";
import { Dumper } from "../dump/dumper.js";
import { DumpWriter } from "../dump/file.js";
import type { Job, Totals } from "../dump/job.js";
import { Loader } from "../dump/loader.js";
import { Trail } from "../dump/trail.js";
import { ignore } from "../waiting.js";
import type { Desk } from "./desk.js";
import { attachAt, freeSpot, newName } from "./volumes.js";

export interface BackupRequest {
  /** Any path in the volume. */
  readonly path: string;
  /** On the local disk. It must not exist. */
  readonly file: string;
  /** An earlier dump of the volume. Contents that its files had are left out. */
  readonly since?: string;
}

export interface RestoreRequest {
  /** A full dump, and then each incremental one in turn. */
  readonly files: readonly string[];
  /** A path that does not exist, where a new volume is attached, or the root of a volume that is empty. */
  readonly path: string;
  /** The new volume's. By default, the last part of `path`. */
  readonly name?: string;
}

export class Backups {
  constructor(private readonly desk: Desk) {}

  /** The dump is of one moment, however long it takes. Nothing appears under its name until it is whole. */
  async backUp({ path, file, since }: BackupRequest, job: Job = {}): Promise<Totals & { fileBytes: number }> {
    const { desk } = this;
    const { platform, sessions, quotas, invitation } = desk.parts;
    const session = await desk.volumeAt(path);
    const source = `${invitation.serverKey.toString("base64url")}/${session.volume}`;
    const base = since === undefined ? undefined : await readBase(platform, since, source);
    const writer = new DumpWriter(platform, file);
    try {
      job.report?.({ text: "sending what this mount has not sent" });
      await desk.sendAll(session);
      const frozen = await desk.call(session, "freeze", { nonce: desk.nonce() });
      try {
        await desk.online(session, () => session.renew());
        const { quotaBytes, usedBytes } = quotas.usage(session.volume);
        const id = desk.nonce();
        writer.add({ kind: "head", id, base: base?.id, source, timeNs: platform.clock.wallNs(), quotaBytes });
        const totals = await new Dumper(desk, sessions.at(frozen.volume), writer, base?.versions, job).run(
          frozen.root,
          usedBytes,
        );
        return { ...totals, fileBytes: await writer.finish() };
      } finally {
        await desk.call(session, "thaw", { volume: frozen.volume }).catch(ignore);
      }
    } finally {
      writer.close();
    }
  }

  /** Every dump is verified to its last byte before anything is made. */
  async restore({ files, path, name }: RestoreRequest, job: Job = {}): Promise<Totals> {
    const { desk } = this;
    const { platform, view, namespace } = desk.parts;
    const existing = await desk.find(path);
    const spot = existing ? undefined : await freeSpot(desk, path);
    const volumes = await desk.list("volumes");
    const label = spot && newName(volumes, spot, name);
    const checkEmpty = async (): Promise<void> => {
      if (
        existing &&
        !(view.isRoot(existing.id) && (await namespace.list(existing.id, undefined)).entries.length === 0)
      )
        throw new FsError("EEXIST", "that path exists; give one that does not, or the root of an empty volume");
    };
    await checkEmpty();
    const chain = await DumpChain.verify(platform, files, job);
    try {
      await checkEmpty();
      if (existing) return await this.#fillInPlace(chain, path, job);
      const access = this.#ownList();
      const made = await desk.ask("createVolume", { name: label as string, access, nonce: desk.nonce() });
      try {
        const totals = await new Loader(desk, chain, made, job).run();
        await attachAt(desk, await freeSpot(desk, path), label as string);
        return totals;
      } catch (error) {
        await desk.ask("removeVolume", { name: label as string, force: true, dryRun: false }).catch(ignore);
        throw error;
      }
    } finally {
      chain.close();
    }
  }

  /** It is closed to other users meanwhile, and put back as it was if the restore fails. */
  async #fillInPlace(chain: DumpChain, path: string, job: Job): Promise<Totals> {
    const { desk } = this;
    const session = await desk.volumeAt(path);
    await desk.sendAll(session);
    await desk.online(session, () => session.renew());
    const { id: root, access = OPEN_ACCESS } = await desk.node(path);
    const { quotaBytes = null } = desk.parts.quotas.usage(session.volume);
    const setList = (entries: AccessList): Promise<unknown> =>
      desk.call(session, "setAccess", { directories: [root], entries, replace: true, strict: false, recursive: false });
    const loader = new Loader(desk, chain, { volume: session.volume, root }, job, new Trail());
    await setList(this.#ownList());
    try {
      return await loader.run();
    } catch (error) {
      try {
        await loader.undo();
        await desk.call(session, "setQuota", { bytes: quotaBytes });
        await setList(access);
      } catch {
        throw new FsError(
          "EIO",
          `${messageOf(error)}; the volume may be part filled and is closed to others, so empty it and restore again`,
        );
      }
      throw error;
    }
  }

  #ownList(): AccessList {
    return [[this.desk.parts.standing.principal.user, ALL_RIGHTS, 0]];
  }
}
