import { ALL_RIGHTS, checkLabel } from "../../protocol/access.js";
import type { Mount } from "../../protocol/attributes.js";
import { FsError, messageOf } from "../../protocol/errors.js";
import { nameToText } from "../../protocol/names.js";
import { DumpChain, readBase } from "../dump/chain.js";
import { Dumper } from "../dump/dumper.js";
import { DumpWriter } from "../dump/file.js";
import type { Job, Totals } from "../dump/job.js";
import { Loader } from "../dump/loader.js";
import { ignore } from "../waiting.js";
import type { Desk } from "./desk.js";
import { attachAt, freeSpot } from "./volumes.js";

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
      const frozen = await desk.online(session, (link) => link.call("freeze", {}, "attributes").reply);
      try {
        await desk.online(session, () => session.renew());
        const { quotaBytes, usedBytes } = quotas.usage(session.volume);
        const id = platform.random.bytes(16).toString("hex");
        writer.add({ kind: "head", id, base: base?.id, source, timeNs: platform.clock.wallNs(), quotaBytes });
        const totals = await new Dumper(desk, sessions.at(frozen.volume), writer, base?.versions, job).run(
          frozen.root,
          usedBytes,
        );
        return { ...totals, fileBytes: await writer.finish() };
      } finally {
        await desk
          .online(session, (link) => link.call("thaw", { volume: frozen.volume }, "attributes").reply)
          .catch(ignore);
      }
    } finally {
      writer.close();
    }
  }

  /** Every dump is verified to its last byte before anything is made. */
  async restore({ files, path, name }: RestoreRequest, job: Job = {}): Promise<Totals> {
    const { desk } = this;
    const { platform, view, namespace, standing } = desk.parts;
    const existing = await desk.find(path);
    const spot = existing ? undefined : await freeSpot(desk, path);
    const label = spot && checkLabel(name ?? nameToText(spot.name), "volume");
    const checkEmpty = async (): Promise<void> => {
      if (
        existing &&
        !(view.isRoot(existing.id) && (await namespace.list(existing.id, undefined)).entries.length === 0)
      )
        throw new FsError("EEXIST", "that path exists; give one that does not, or the root of an empty volume");
    };
    await checkEmpty();
    await desk.ask("users", { after: "\uffff" });
    const chain = await DumpChain.verify(platform, files, job);
    try {
      await checkEmpty();
      if (existing) return await this.#fillInPlace(chain, path, job);
      const access = [[standing.principal.user, ALL_RIGHTS, 0] as [string, number, number]];
      const made = await desk.ask("createVolume", { name: label as string, access });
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

  async #fillInPlace(chain: DumpChain, path: string, job: Job): Promise<Totals> {
    const { desk } = this;
    const session = await desk.volumeAt(path);
    const target: Mount = { volume: session.volume, root: (await desk.node(path)).id };
    const entries: [string, number, number][] = [[desk.parts.standing.principal.user, ALL_RIGHTS, 0]];
    const request = { directories: [target.root], entries, replace: true, strict: false, recursive: false };
    await desk.sendAll(session);
    await desk.online(session, (link) => link.call("setAccess", request, "attributes").reply);
    try {
      return await new Loader(desk, chain, target, job).run();
    } catch (error) {
      throw new FsError(
        "EIO",
        `${messageOf(error)}; the volume is part filled and closed to others, so empty it and restore again`,
      );
    }
  }
}
