import type { Seen } from "../../protocol/handshake.js";
import { Feeds } from "../contents/feeds.js";
import { Unfinished } from "../contents/unfinished.js";
import { type Incoming, Vault } from "../contents/vault.js";
import { Devices, highestId } from "../devices.js";
import { Ledger } from "../ledger/ledger.js";
import type { RecordCache } from "../ledger/stored-view.js";
import { Reclaimer } from "../reclaimer.js";
import type { VolumeRecord } from "../registry/tables.js";
import { beginRun, hasReached } from "../runs.js";
import { Sessions } from "../sessions.js";
import type { ChunkStore } from "../stores/chunk-store.js";
import { furnish } from "../updates/fixtures.js";
import { keyspace } from "./keyspace.js";
import type { Site } from "./site.js";
import type { Claim } from "./tenure.js";

export interface Lodging extends Site {
  readonly cache: RecordCache;
  readonly incoming: Incoming;
  /** How many promises a volume may hold just now. */
  promiseLimit(volume: number): number;
  /** A commit has failed in a way that only opening the volume again can mend. */
  lost(): void;
}

/** A volume that this server serves, with all that it holds in memory for it. */
export class Volume {
  readonly sessions: Sessions;
  private readonly reclaimer: Reclaimer;

  private constructor(
    site: Lodging,
    readonly number: number,
    private readonly parts: { ledger: Ledger; chunks: ChunkStore; devices: Devices; assertOwned(): Promise<void> },
    private readonly run: string,
    /** False once it must serve nothing more. */
    readonly isUsable: () => boolean,
  ) {
    const { platform } = site;
    const { ledger, chunks, devices } = parts;
    const vault = new Vault(ledger, chunks, platform.workers, platform.logger, site.incoming);
    const services = {
      ...site,
      volume: number,
      run,
      ledger,
      vault,
      devices,
      unfinished: new Unfinished(platform.clock, devices),
      feeds: new Feeds(),
    };
    this.sessions = new Sessions(services, () => site.promiseLimit(number));
    this.reclaimer = new Reclaimer(this.sessions.services, chunks, parts.assertOwned);
  }

  static async open(site: Lodging, number: number, record: VolumeRecord, claim: Claim): Promise<Volume> {
    const { clock, logger, random } = site.platform;
    let isLost = false;
    const meta = keyspace(site.meta, number, claim.fence, () => {
      isLost = true;
      site.lost();
    });
    const ledger = new Ledger(meta, site.cache);
    await ledger.write((transaction) => furnish(transaction, number, record, clock.wallNs()));
    const devices = await Devices.load(ledger, clock, logger);
    const run = await beginRun(ledger, number, random);
    const assertOwned = async (): Promise<void> => (claim.fence.length > 0 ? meta.commit([]) : undefined);
    const parts = { ledger, chunks: site.packs.of(number), devices, assertOwned };
    return new Volume(site, number, parts, run, () => !isLost && claim.holds());
  }

  /** Undefined if the volume has gone back to a state before `seen`. */
  welcome(device: number, seen: Seen | undefined): Promise<{ run: string; highestId: number } | undefined> {
    const { run, number, parts } = this;
    return parts.ledger.read(async (view) => {
      if (seen && !(await hasReached(view, number, run, seen))) return undefined;
      return { run, highestId: Math.max(await highestId(view, device), parts.devices.get(device).floor - 1) };
    });
  }

  /** Ends its sessions at once. */
  async close(): Promise<void> {
    this.sessions.close();
    await this.reclaimer.close();
    await this.parts.ledger.close();
    await this.parts.chunks.close();
  }
}
