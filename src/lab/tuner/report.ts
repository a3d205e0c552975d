import { stringify } from "smol-toml";
import { LEVELS, type PriorityTable } from "../../protocol/priorities.js";
import type { Report, Section } from "../report/report.js";
import { type ContenderName, MARGIN, type PartSummary, type Tuning } from "./index.js";
import { OBJECTIVES } from "./objectives.js";

const TITLES: Readonly<Record<ContenderName, string>> = { start: "Start", default: "Default", found: "Found" };
const NAMES = Object.keys(TITLES) as ContenderName[];

export function verdictOf(tuning: Tuning): string {
  const { chosen, default: standard } = tuning;
  if (chosen === "default")
    return `The default table is as good: nothing beat it by ${100 * MARGIN}% on the part that was not searched.`;
  const gain = (100 * (1 - tuning[chosen].score / standard.score)).toFixed(1);
  const which =
    chosen === "found" ? "The table that was found" : "The starting table, on which the search did not improve,";
  return `${which} scores ${gain}% better than the default on the part that was not searched.`;
}

/** A configuration file: the keys of the starting one, with the chosen table. */
export function configText(tuning: Tuning, starting: Readonly<Record<string, unknown>>): string {
  const table: PriorityTable = tuning[tuning.chosen].table;
  const priorities = {
    order: table.order,
    "send-period": `${table.sendPeriodMs}ms`,
    uniform: table.uniform,
    "short-first": table.shortFirst,
    "minimum-shares": table.minimumShares,
    traffic: table.calls,
  };
  return `# From mfs tune, for the objective "${tuning.objective}".\n# ${verdictOf(tuning)}\n${stringify({ ...starting, priorities })}`;
}

function describePart({ lines, operations, droppedFiles }: PartSummary): string {
  return `lines ${lines[0]} to ${lines[1]} (${operations} operations${droppedFiles > 0 ? `; large files left out: ${droppedFiles}` : ""})`;
}

function scores(tuning: Tuning, out: string): Section {
  const fields = [
    ["Score", "score"],
    ["Reading", "readingSeconds"],
    ["Writing", "writingSeconds"],
    ["Last call", "seconds"],
    ["Last commit", "lastCommitSeconds"],
  ] as const;
  const mismatches = Math.max(...NAMES.map((name) => tuning[name].mismatches));
  return {
    title: "Times on the part that was not searched (s)",
    text: [
      `${verdictOf(tuning)} It is in ${out}.`,
      ...(mismatches > 0
        ? [`Up to ${mismatches} calls did not end as in the trace; mfs replay lists such calls.`]
        : []),
    ],
    table: {
      columns: [{ title: "Table" }, ...fields.map(([title]) => ({ title, digits: 2 }))],
      rows: NAMES.map((name) => [TITLES[name], ...fields.map(([, field]) => tuning[name][field])]),
    },
    charts: [
      {
        kind: "bars",
        title: "Times under each table",
        xLabel: "Measure",
        yLabel: "Time (s)",
        x: fields.map(([title]) => title),
        series: NAMES.map((name) => ({ name: TITLES[name], values: fields.map(([, field]) => tuning[name][field]) })),
      },
    ],
  };
}

function tables(tuning: Tuning): Section {
  const cellOf = ({ order, minimumShares, uniform }: PriorityTable, place: number): string => {
    const level = order[place];
    return level === undefined || uniform
      ? "uniform"
      : `${level} (${Number((100 * minimumShares[level]).toFixed(2))}%)`;
  };
  const { idleLevels } = tuning;
  return {
    title: "Levels in order, with their minimum shares",
    text:
      idleLevels.length > 0
        ? [`Nothing travelled at ${idleLevels.join(", ")}. The search says nothing of an idle level.`]
        : [],
    table: {
      columns: ["Place", ...Object.values(TITLES)].map((title) => ({ title })),
      rows: [
        ...LEVELS.map((_, place) => [`${place + 1}`, ...NAMES.map((name) => cellOf(tuning[name].table, place))]),
        ["Send period", ...NAMES.map((name) => `${tuning[name].table.sendPeriodMs} ms`)],
      ],
    },
  };
}

function course({ history, ranOutOfTime, seconds, threads }: Tuning): Section {
  const end = ranOutOfTime
    ? "until the budget ran out; a longer --budget may find more"
    : "until no single change helped";
  return {
    title: "The search",
    text: [`Tables tried: ${history.length}, in ${seconds.toFixed(0)} s and ${threads} at a time, ${end}.`],
    charts: [
      {
        kind: "lines",
        title: "Score on the searched part",
        xLabel: "Tables tried",
        yLabel: "Score (s)",
        x: history.map((_, index) => index + 1),
        series: [
          { name: "Each table", values: history },
          { name: "Best so far", values: history.map((_, index) => Math.min(...history.slice(0, index + 1))) },
        ],
      },
    ],
  };
}

export function tuningReport(tuning: Tuning, out: string, method: Report["method"]): Report {
  return {
    title: "Priority tuning",
    method: [
      ...method,
      ["Objective", `${tuning.objective}: ${OBJECTIVES[tuning.objective].meaning}`],
      ["Searched on", describePart(tuning.searchedPart)],
      ["Scored on", describePart(tuning.scoredPart)],
    ],
    sections: [scores(tuning, out), tables(tuning), course(tuning)],
  };
}
