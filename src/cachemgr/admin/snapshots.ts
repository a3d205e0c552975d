import { checkLabel } from "../../protocol/access.js";
import type { SnapshotReport } from "../../protocol/administration.js";
import { FsError } from "../../protocol/errors.js";
import { NONE } from "../../protocol/ids.js";
import { MAX_KEPT_DAILY } from "../../protocol/limits.js";
import { SNAPSHOTS_NAME } from "../../protocol/names.js";
import type { Session } from "../session/session.js";
import { pathText } from "../status.js";
import type { Desk, Omissions } from "./desk.js";

export interface SnapshotList {
  /** The `.snapshots` directory. */
  readonly directory: string;
  readonly snapshots: readonly SnapshotReport[];
  readonly keepDaily: number;
}

interface At {
  /** Any path in the volume. */
  readonly path: string;
}

export class Snapshots {
  constructor(private readonly desk: Desk) {}

  async list({ path }: At): Promise<SnapshotList> {
    const session = await this.desk.volumeAt(path);
    const reply = await this.desk.call(session, "snapshots", {});
    return { directory: this.#directoryOf(session), ...reply };
  }

  /** It has all that this device has closed, and all that others have sent. Returns where it is. */
  async create({ path, name }: At & { readonly name: string }): Promise<{ path: string } & Omissions> {
    checkLabel(name, "snapshot");
    const session = await this.desk.volumeAt(path);
    const omissions = await this.desk.sendAll(session);
    await this.desk.call(session, "makeSnapshot", { name, nonce: this.desk.nonce() });
    return { path: `${this.#directoryOf(session)}/${name}`, ...omissions };
  }

  async remove({ path, name }: At & { readonly name: string }): Promise<void> {
    checkLabel(name, "snapshot");
    await this.desk.callOnce(await this.desk.volumeAt(path), "removeSnapshot", { name }, "ENOENT");
  }

  /** Takes one each day, and keeps the last `count`. With 0 it takes no more, and removes none. */
  async keepDaily({ path, count }: At & { readonly count: number }): Promise<void> {
    if (!Number.isInteger(count) || count < 0 || count > MAX_KEPT_DAILY)
      throw new FsError("EINVAL", `that many daily snapshots cannot be kept; give from 0 to ${MAX_KEPT_DAILY}`);
    await this.desk.call(await this.desk.volumeAt(path), "keepDaily", { count });
  }

  #directoryOf({ volume }: Session): string {
    const { view } = this.desk.parts;
    return [pathText(view, view.rootOf(volume) ?? NONE), SNAPSHOTS_NAME].filter(Boolean).join("/");
  }
}
