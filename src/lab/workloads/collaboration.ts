/** Runs the design workload's readers and writers, and keeps account of what they see. */
import type { Activity, Settings } from "../../cachemgr/index.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { sum } from "./contents.js";
import { type Module, readModules, updateModules } from "./design.js";
import { type Seat, type Site, secondsOf } from "./program.js";
import type { VersionedFile } from "./versioned-file.js";

interface Side {
  readonly count: number;
  readonly link: string;
  readonly settings: Settings;
}

export interface Team {
  readonly seed: number;
  readonly nominalMs: number;
  readonly writers: Side;
  readonly readers: Side;
}

export interface Collaboration {
  readonly writes: number;
  /** Until the server has every write. */
  readonly committedSeconds: number;
  readonly meanStoreSeconds: number | null;
  readonly invalidations: number;
  readonly invalidationSeconds: number;
  readonly pulls: number;
  /** By readers and writers alike. */
  readonly reads: number;
  /** Of readers' reads that brought a version which they did not have. */
  readonly meanFetchSeconds: number | null;
  readonly staleReads: number;
  /** Those that began before news of the later version could have come from its writer, through the server. */
  readonly staleWithinTrip: number;
  readonly stalestSeconds: number;
}

interface Member extends Seat {
  readonly random: SeededRandom;
  readonly idleRoundTripMs: number;
  readonly before: Activity;
  readonly versions: Map<VersionedFile, number>;
}

async function join(site: Site, role: string, side: Side, random: SeededRandom): Promise<Member[]> {
  const members: Member[] = [];
  while (members.length < side.count) {
    const seat = await site.join(role, side.link, side.settings);
    const { link, activity } = await seat.station.status();
    const idleRoundTripMs = link.roundTripMs;
    members.push({ ...seat, random: random.fork(), idleRoundTripMs, before: activity, versions: new Map() });
  }
  return members;
}

/** One way over a member's link: half of its idle round trip, and all of the queueing that it now measures. */
async function oneWayMs({ station, idleRoundTripMs }: Member): Promise<number> {
  const { roundTripMs } = (await station.status()).link;
  return Math.max(roundTripMs, idleRoundTripMs) - idleRoundTripMs / 2;
}

function invalidationMs({ calls: { invalidate: calls } }: Activity): number {
  return calls ? calls.requestQueuedMs + calls.requestSendMs + calls.replyWaitMs + calls.replySendMs : 0;
}

/** Each module has one writer, so that no version is lost to a conflict and "the last version" has one meaning. */
export async function collaborate(site: Site, modules: readonly Module[], team: Team): Promise<Collaboration> {
  const { clock } = site;
  const random = new SeededRandom(team.seed);
  const writers = await join(site, "writer", team.writers, random.fork());
  const readers = await join(site, "reader", team.readers, random.fork());
  const ownerOf = (index: number): Member | undefined => writers[index % writers.length];
  const tally = { writes: 0, reads: 0, staleReads: 0, staleWithinTrip: 0, stalestSeconds: 0 };
  const fetchSeconds: number[] = [];

  const read = async (member: Member, file: VersionedFile): Promise<void> => {
    const startMs = clock.nowMs();
    const { version, staleForMs } = await file.read(member);
    tally.reads++;
    if (readers.includes(member) && member.versions.get(file) !== version)
      fetchSeconds.push((clock.nowMs() - startMs) / 1000);
    member.versions.set(file, version);
    if (staleForMs === undefined) return;
    const owner = ownerOf(modules.findIndex((module) => module.includes(file)));
    const tripMs = owner && owner !== member ? (await oneWayMs(owner)) + (await oneWayMs(member)) : -1;
    tally.staleReads++;
    if (staleForMs <= tripMs) tally.staleWithinTrip++;
    tally.stalestSeconds = Math.max(tally.stalestSeconds, staleForMs / 1000);
  };
  const write = async (member: Member): Promise<void> => {
    const own = modules.filter((_, index) => ownerOf(index) === member);
    const writes = await updateModules(member, own, member.random, team.nominalMs, (file) => read(member, file));
    tally.writes += writes;
    await member.station.sync();
  };

  let isOver = false;
  const writing = secondsOf(clock, () => Promise.all(writers.map(write))).finally(() => {
    isOver = true;
  });
  const reading = readers.map((member) =>
    readModules(
      member,
      modules,
      member.random,
      () => isOver,
      (file) => read(member, file),
    ),
  );
  const [committedSeconds] = await Promise.all([writing, ...reading]);
  const spans = await Promise.all(
    writers.map(async ({ before, station }) => ({ before, after: (await station.status()).activity })),
  );
  for (const { station } of [...writers, ...readers]) await station.close();
  const added = (of: (activity: Activity) => number): number =>
    sum(spans, ({ before, after }) => of(after) - of(before));
  const stores = added((activity) => activity.stores);
  return {
    ...tally,
    committedSeconds,
    meanStoreSeconds: stores > 0 ? added((activity) => activity.storeMs) / stores / 1000 : null,
    meanFetchSeconds: fetchSeconds.length > 0 ? sum(fetchSeconds, Number) / fetchSeconds.length : null,
    invalidations: added((activity) => activity.calls.invalidate?.count ?? 0),
    invalidationSeconds: added(invalidationMs) / 1000,
    pulls: added((activity) => activity.pulls),
  };
}
