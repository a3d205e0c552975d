/** Replays a trace: first the files that it found, then its calls. */
import type { ClientStatus, Settings } from "../../cachemgr/index.js";
import type { Clock } from "../../platform/clock.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { formatBytes } from "../../platform/units.js";
import type { Folder, Station, Testbed } from "../testbed/testbed.js";
import type { InitialEntry, Trace } from "../traces/trace.js";
import { makeFile } from "./contents.js";
import { type Measures, type Sample, Tally } from "./measures.js";
import { Performer } from "./performer.js";
import { planOf } from "./plan.js";
import { Sampler } from "./sampler.js";
import { Scheduler } from "./scheduler.js";

export type { Measures } from "./measures.js";

/** Only a prefetch can read a file that the trace never opens. Past this size it is a hole. */
export const UNOPENED_DATA_BYTES = 1024 * 1024;
/** Writes are seeded by their line, so this seed gives other data. */
const PREPARE_SEED = 0;
const OPERATIONS_PER_PROGRESS = 256;

export interface ReplayOptions {
  /** Multiplies think times: 0 replays as fast as it can. The default is 1. */
  readonly timeScale?: number;
  readonly signal?: AbortSignal;
  readonly progress?: (text: string, done?: number, total?: number) => void;
  /** Hears each sample of the timeline as it is taken. */
  readonly onSample?: (sample: Sample, status: ClientStatus | undefined) => void;
}

function dataBytesOf({ size, wasOpened }: InitialEntry): number {
  return wasOpened ? size : Math.min(size, UNOPENED_DATA_BYTES);
}

/** How much `prepareFolder` writes. */
export function preparedBytes(trace: Trace): number {
  return trace.initial.reduce((sum, entry) => sum + dataBytesOf(entry), 0);
}

/** Makes, in an empty folder, what was there when the trace began. */
export async function prepareFolder(folder: Folder, trace: Trace, options: ReplayOptions = {}): Promise<void> {
  const random = new SeededRandom(PREPARE_SEED);
  const size = formatBytes(preparedBytes(trace));
  for (const [index, entry] of trace.initial.entries()) {
    options.signal?.throwIfAborted();
    options.progress?.(
      `preparing ${index + 1} of ${trace.initial.length} files and folders (${size})`,
      index,
      trace.initial.length,
    );
    if (entry.type === "directory") await folder.mkdir(entry.path);
    else await makeFile(folder, entry.path, entry.size, dataBytesOf(entry), random);
  }
}

/** Puts the trace's files on a testbed's empty server, through a client of its own that then leaves. */
async function prepareServer(testbed: Testbed, trace: Trace, options: ReplayOptions = {}): Promise<void> {
  const station = await testbed.station("preparer");
  await prepareFolder(station.folder, trace, options);
  options.progress?.("sending the prepared files to the server");
  await station.sync();
  await station.close();
}

function clientMeasures(before: ClientStatus, after: ClientStatus): Pick<Measures, "hitRate" | "bytesByPriority"> {
  const hits = after.opens.hits - before.opens.hits;
  const opens = hits + after.opens.misses - before.opens.misses;
  return {
    hitRate: opens === 0 ? null : hits / opens,
    bytesByPriority: after.queues.map(({ level, sentBytes, receivedBytes }, priority) => ({
      level,
      sent: sentBytes - (before.queues[priority]?.sentBytes ?? 0),
      received: receivedBytes - (before.queues[priority]?.receivedBytes ?? 0),
    })),
  };
}

/** Replays on a folder or a station that has been prepared. A station is then synced, for the time of its last commit. */
export async function replay(
  target: Folder | Station,
  clock: Clock,
  trace: Trace,
  options: ReplayOptions = {},
): Promise<Measures> {
  const station = "folder" in target ? target : undefined;
  const performer = new Performer("folder" in target ? target.folder : target);
  const tally = new Tally();
  const { totals } = tally;
  const before = await station?.status();
  const scheduler = new Scheduler(clock, planOf(trace), options.timeScale ?? 1, async (step) => {
    const beganMs = clock.nowMs();
    const outcome = await performer.perform(step);
    const endMs = clock.nowMs();
    tally.add(step.event, outcome, endMs - beganMs, endMs - scheduler.startMs);
    if (totals.operations % OPERATIONS_PER_PROGRESS === 1)
      options.progress?.(
        `replaying operation ${totals.operations} of ${trace.events}, ${totals.mismatches} mismatched`,
        totals.operations,
        trace.events,
      );
  });
  const elapsedSeconds = (): number => (clock.nowMs() - scheduler.startMs) / 1000;
  const takeSample = async (): Promise<Sample> => {
    const { operations, bytesRead, bytesWritten } = totals;
    const seconds = elapsedSeconds();
    const status = await station?.status();
    const sample = { seconds, operations, bytesRead, bytesWritten, unsentBytes: status?.unsent.bytes ?? null };
    options.onSample?.(sample, status);
    return sample;
  };

  const running = scheduler.run(options.signal);
  const sampler = new Sampler(clock, takeSample);
  let lastCommitSeconds: number | null = null;
  try {
    await running.finally(() => performer.closeAll());
    if (station) {
      options.progress?.("waiting for the last commit");
      await station.sync();
      lastCommitSeconds = elapsedSeconds();
    }
  } finally {
    await sampler.stop();
  }
  return {
    ...totals,
    lastCommitSeconds,
    ...(station && before ? clientMeasures(before, await station.status()) : { hitRate: null, bytesByPriority: null }),
    latency: tally.latency(),
    firstMismatches: tally.firstMismatches,
    timeline: [...(await sampler.stop()), await takeSample()],
  };
}

/** Prepares an empty testbed, and replays on a new client, whose cache is cold. */
export async function replayOnTestbed(
  testbed: Testbed,
  trace: Trace,
  options: ReplayOptions & { readonly link?: string; readonly settings?: Settings } = {},
): Promise<Measures> {
  await prepareServer(testbed, trace, options);
  const station = await testbed.station("replayer", { link: options.link, settings: options.settings });
  return replay(station, testbed.clock, trace, options);
}
