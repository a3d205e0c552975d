/** One part at one size. */
import { statfsSync } from "node:fs";
import { tmpdir } from "node:os";
import type { Child } from "../../dist/lab/child.js";
import { formatNumber } from "../../dist/lab/report/format.js";
import { MB } from "../../dist/lab/workloads/contents.js";
import { formatBytes } from "../../dist/platform/units.js";
import { progress } from "../command.js";
import type { Batch } from "../data.js";
import type { MfsMount, MfsServer } from "../rig/mfs.js";
import type { Rig } from "../rig/rig.js";
import { secondsOf } from "../timing.js";
import type { Crowd } from "./crowd.js";

const HEARTBEAT_MS = 15_000;

export interface Part {
  readonly name: string;
  readonly size: number;
  /** What the size counts. */
  readonly unit: string;
  /** Roughly, for each unit of size. */
  readonly diskBytes: number;
  run(run: Run): Promise<void>;
}

export function checkDiskSpace(part: Part, size: number): void {
  const { bavail, bsize } = statfsSync(tmpdir());
  const [needed, free] = [part.diskBytes * size, bavail * bsize];
  if (needed > free)
    throw new Error(
      `it needs ${formatBytes(needed)} in ${tmpdir()}, which has ${formatBytes(free)}; set TMPDIR or give a --fraction`,
    );
}

export class Run {
  private detail = "";

  constructor(
    readonly rig: Rig,
    readonly server: MfsServer,
    readonly size: number,
    readonly fill: "mount" | "library",
    /** By their labels, which include the unit. */
    private readonly figures: Record<string, number>,
  ) {}

  record(label: string, value: number): void {
    this.figures[label] = value;
    progress(`  ${label}: ${formatNumber(value)}`);
  }

  recordMemory(whose: string, bytes: number): void {
    this.record(`Peak memory of the ${whose} (MB)`, bytes / MB);
  }

  /** Says now and then that it is still at it. */
  async step(label: string, work: () => Promise<unknown>): Promise<number> {
    this.detail = "";
    const heartbeat = setInterval(() => progress(`  ${label}...${this.detail}`), HEARTBEAT_MS);
    this.rig.onClose(() => clearInterval(heartbeat));
    return secondsOf(work).finally(() => clearInterval(heartbeat));
  }

  async timed(label: string, work: () => Promise<unknown>): Promise<void> {
    this.record(`${label} (s)`, await this.step(label, work));
  }

  /** With the CPU time too, which tells a cost that grows from a disk that slows down. */
  async costed(label: string, mount: MfsMount, work: () => Promise<unknown>): Promise<void> {
    const [client, server] = [mount.cpuSeconds(), this.server.cpuSeconds()];
    await this.timed(label, work);
    this.record(`${label}, the client's CPU time (s)`, mount.cpuSeconds() - client);
    this.record(`${label}, the server's CPU time (s)`, this.server.cpuSeconds() - server);
  }

  async each(batches: readonly Batch[], work: (batch: Batch) => Promise<unknown>): Promise<void> {
    for (const [index, batch] of batches.entries()) {
      await work(batch);
      this.detail = ` ${index + 1} of ${batches.length} batches done`;
    }
  }

  /** A process on a host of its own, with a library client for each name. */
  async crowd(names: readonly string[]): Promise<Child<Crowd>> {
    const { rig, server } = this;
    const crowd = rig.helper<Crowd>(await rig.host(), new URL("crowd.js", import.meta.url));
    for (const name of names) await crowd.call("join", await server.invite(), rig.folder("cache"), name);
    return crowd;
  }
}
