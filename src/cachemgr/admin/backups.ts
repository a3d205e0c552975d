import type { Seen } from "../../protocol/handshake.js";
import { readBase } from "../dump/chain.js";
import { Dumper } from "../dump/dumper.js";
import { DumpWriter } from "../dump/file.js";
import type { Job, Totals } from "../dump/job.js";
import type { Session } from "../session/session.js";
import { ignore } from "../waiting.js";
import type { Desk, Omissions } from "./desk.js";
import { type RestoreRequest, Restorer } from "./restorer.js";

export interface BackupRequest {
  /** Any path in the volume. */
  readonly path: string;
  /** On the local disk. It must not exist. */
  readonly file: string;
  /** An earlier dump of the volume. Contents that its files had are left out. */
  readonly since?: string;
}

export class Backups {
  readonly #restorer: Restorer;

  constructor(private readonly desk: Desk) {
    this.#restorer = new Restorer(desk);
  }

  /** The dump is of one moment, however long it takes. Nothing appears under its name until it is whole. */
  async backUp(
    { path, file, since }: BackupRequest,
    job: Job = {},
  ): Promise<Totals & Omissions & { fileBytes: number }> {
    const { desk } = this;
    const { platform, sessions, quotas, invitation } = desk.parts;
    const session = await desk.volumeAt(path);
    const source = `${invitation.serverKey.toString("base64url")}/${session.volume}`;
    const base = since === undefined ? undefined : await readBase(platform, since, source);
    const writer = new DumpWriter(platform, file);
    try {
      job.report?.({ text: "sending what this mount has not sent" });
      const omissions = await desk.sendAll(session);
      const frozen = await desk.call(session, "freeze", { nonce: desk.nonce(), since: base?.head.seen });
      try {
        await desk.online(session, () => session.renew());
        const { quotaBytes, usedBytes } = quotas.usage(session.volume);
        const [id, seen, timeNs] = [desk.nonce(), await this.#stateOf(session), platform.clock.wallNs()];
        writer.add({ kind: "head", id, base: base?.head.id, source, timeNs, quotaBytes, seen });
        const totals = await new Dumper(desk, sessions.at(frozen.volume), writer, base?.versions, job).run(
          frozen.root,
          usedBytes,
        );
        return { ...totals, fileBytes: await writer.finish(), ...omissions };
      } finally {
        await desk.call(session, "thaw", { volume: frozen.volume }).catch(ignore);
      }
    } finally {
      writer.close();
    }
  }

  /** Every dump is verified to its last byte before anything is made. */
  restore(request: RestoreRequest, job: Job = {}): Promise<Totals> {
    return this.#restorer.restore(request, job);
  }

  async #stateOf(session: Session): Promise<Seen | undefined> {
    const { asOf } = await this.desk.call(session, "validate", { idSteps: [], changeSteps: [] });
    const run = this.desk.parts.metadata.seen(session.volume)?.run;
    return run === undefined || asOf === undefined ? undefined : { run, change: asOf };
  }
}
