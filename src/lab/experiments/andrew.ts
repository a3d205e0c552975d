/** The Andrew benchmark, on many clients at once. */
import { type Activity, DEFAULT_SETTINGS, PAPER_SETTINGS } from "../../cachemgr/index.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import type { Section } from "../report/report.js";
import { andrewProject, MAKE_MS_PER_UNIT, PHASES, type Phase, runAndrew } from "../workloads/andrew.js";
import type { Project } from "../workloads/compile.js";
import { bytesOf, sum } from "../workloads/contents.js";
import { type Seat, secondsOf } from "../workloads/program.js";
import { AFS_LIKE } from "./configurations.js";
import { type Experiment, named, onSite, type Result } from "./experiment.js";
import { bytesPerSecondOf, linkOf, type Plan } from "./plan.js";
import { type Axis, grid, groupBy, plot, RATE, type Value, withDuplex } from "./presentation.js";

const CONFIGURATIONS = { "sync-uniform": AFS_LIKE, paper: PAPER_SETTINGS, default: DEFAULT_SETTINGS };
const CLIENTS: Axis = { label: "Clients", of: (cell) => cell.clients };
/** Starting and stopping a real mount. */
const SECONDS_PER_CLIENT = 1;

/** Each is the mean over the clients. */
export interface AndrewMeasures {
  readonly phaseSeconds: Readonly<Record<Phase, number>>;
  readonly overallSeconds: number;
  readonly committedSeconds: number;
  readonly calls: number;
}

type AndrewResult = Result<AndrewMeasures>;

function projectOf({ seed, scale }: Plan): Project {
  return andrewProject(new SeededRandom(seed), scale);
}

function callsOf({ calls }: Activity): number {
  return sum(Object.values(calls), ({ count }) => count);
}

async function runClient(seat: Seat, project: Project): Promise<AndrewMeasures> {
  const callsBefore = callsOf((await seat.station.status()).activity);
  const phaseSeconds = await runAndrew(seat, project);
  const overallSeconds = sum(PHASES, (phase) => phaseSeconds[phase]);
  const committedSeconds = overallSeconds + (await secondsOf(seat.clock, () => seat.station.sync()));
  const calls = callsOf((await seat.station.status()).activity) - callsBefore;
  return { phaseSeconds, overallSeconds, committedSeconds, calls };
}

function meanOf(runs: readonly AndrewMeasures[]): AndrewMeasures {
  const mean = (of: (run: AndrewMeasures) => number): number => sum(runs, of) / runs.length;
  const phases = PHASES.map((phase) => [phase, mean((run) => run.phaseSeconds[phase])]);
  return {
    phaseSeconds: Object.fromEntries(phases),
    overallSeconds: mean((run) => run.overallSeconds),
    committedSeconds: mean((run) => run.committedSeconds),
    calls: mean((run) => run.calls),
  };
}

function sweep(results: readonly AndrewResult[], title: string, axis: Axis): Section[] {
  const phases = PHASES.map((phase): [string, Value<AndrewResult>] => [
    `${phase} (s)`,
    (result) => result.phaseSeconds[phase],
  ]);
  const totals: [string, string, Value<AndrewResult>][] = [
    ["Overall", "s", (result) => result.overallSeconds],
    ["Last commit", "s", (result) => result.committedSeconds],
    ["Load on the server", "calls from each client", (result) => result.calls],
  ];
  const rows = [...phases, ...totals.map(([name, unit, value]) => [`${name} (${unit})`, value])];
  return groupBy(results, (result) => withDuplex(title, result)).map(([title, group]) => ({
    title,
    table: grid(group, Object.fromEntries(rows), 2, axis),
    charts: totals.map(([name, unit, value]) => plot(group, { title: name, yLabel: `Mean (${unit})`, value, axis })),
  }));
}

export const andrew: Experiment<AndrewMeasures> = {
  title: "The Andrew benchmark",
  cases: ["andrew"],
  configurations: CONFIGURATIONS,
  takes: ["rates", "link", "clients"],
  part: { clients: [1, 5], duplex: "half" },
  batchSize: 1,
  runsAlone: true,

  // Each client has a link of its own, so the two are varied one at a time.
  includes: (cell, { rates, clients }) => cell.clients === clients[0] || cell.rateKBps === (rates.at(-1) ?? null),

  setUp: onSite(async (site, { plan }) => {
    const project = projectOf(plan);
    await site.install([{ files: project.sources }], "shared");
    return async (cell) => {
      const seats: Seat[] = [];
      while (seats.length < (cell.clients ?? 1))
        seats.push(await site.join("client", linkOf(cell, plan), named(CONFIGURATIONS, cell.configuration)));
      return meanOf(await Promise.all(seats.map((seat) => runClient(seat, project))));
    };
  }),

  expectedSeconds(cell, plan) {
    const { sources, outputBytes, units } = projectOf(plan);
    const linkSeconds = (2 * bytesOf(sources) + outputBytes) / bytesPerSecondOf(cell);
    return linkSeconds + (units.length * MAKE_MS_PER_UNIT) / 1000 + SECONDS_PER_CLIENT * (cell.clients ?? 1);
  },

  method: () => [
    ["Clients", "Each has a link and a target tree of its own. They share the source tree, and start together"],
    ["Make", `No compiler runs: each source file takes ${MAKE_MS_PER_UNIT} ms of think time`],
    ["Contents", "Synthetic source text; what Make writes does not compress"],
  ],

  sections(results, { rates, clients }) {
    const fastest = rates.at(-1) ?? null;
    const byClients = results.filter((result) => result.rateKBps === fastest);
    const byRate = results.filter((result) => result.clients === clients[0]);
    return [
      ...(clients.length > 1 || rates.length < 2
        ? sweep(byClients, fastest ? `By clients, at ${fastest} KB/s` : "By clients", CLIENTS)
        : []),
      ...(rates.length > 1 ? sweep(byRate, `By link, ${clients[0]} at once`, RATE) : []),
    ];
  },
};
