import type { Settings } from "../../cachemgr/index.js";
import type { Station } from "../testbed/testbed.js";
import { sum } from "./contents.js";
import { type Program, type Site, secondsOf, think } from "./program.js";

export type Pair = readonly [foreground: Program, background?: Program];

export interface PairTimes {
  readonly foregroundSeconds: number;
  /** Until the background program ends, and until the server has what it wrote. */
  readonly backgroundSeconds?: number;
  readonly committedSeconds?: number;
}

export function programsOf([foreground, background]: Pair): Program[] {
  return background ? [foreground, background] : [foreground];
}

/** Waits until the server has everything, without making a log that holds updates back let go of them early. */
async function committed(site: Site, station: Station, { writeback, logDelayMs }: Settings): Promise<void> {
  if (writeback === "logging") await think(site.clock, logDelayMs);
  await station.sync();
}

/** Runs programs side by side on a new client. `watch` starts with them, and is given their end. */
export async function runTogether(
  site: Site,
  pair: Pair,
  link: string,
  settings: Settings,
  watch?: (station: Station, end: Promise<unknown>) => Promise<void>,
): Promise<PairTimes> {
  const [foreground, background] = pair;
  const { clock } = site;
  const desk = await site.join("laptop", link, settings);
  for (const program of programsOf(pair)) await program.warmUp?.(desk, site);
  const behind = async (program: Program): Promise<Omit<PairTimes, "foregroundSeconds">> => {
    const backgroundSeconds = await secondsOf(clock, () => program.run(desk));
    const drainSeconds = await secondsOf(clock, () => committed(site, desk.station, settings));
    return { backgroundSeconds, committedSeconds: backgroundSeconds + drainSeconds };
  };
  const end = Promise.all([secondsOf(clock, () => foreground.run(desk)), background && behind(background)]);
  const [[foregroundSeconds, rest]] = await Promise.all([end, watch?.(desk.station, end)]);
  await desk.station.close();
  return { foregroundSeconds, ...rest };
}

/** Roughly how long `runTogether` takes. */
export function expectedSeconds(pair: Pair, bytesPerSecond: number, isHalfDuplex: boolean): number {
  const programs = programsOf(pair);
  const alone = programs.map(({ linkBytes, thinkMs }) => linkBytes / bytesPerSecond + thinkMs / 1000);
  return Math.max(...alone, isHalfDuplex ? sum(programs, ({ linkBytes }) => linkBytes) / bytesPerSecond : 0);
}
