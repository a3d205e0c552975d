/** The paper's Figure 2. */
import { DEFAULT_SETTINGS, PAPER_SETTINGS } from "../../cachemgr/index.js";
import { parseLinkSpec } from "../../platform/link/spec.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { sendPolicyOf } from "../../protocol/priorities.js";
import type { Chart } from "../report/report.js";
import { withConnection } from "../workloads/connection.js";
import { KB, MB, scaled, sum } from "../workloads/contents.js";
import {
  CLASS_BYTES_PER_SECOND,
  CLASSES,
  modeFor,
  RATE_RANGE,
  type Second,
  sendClasses,
  wanderingRates,
} from "../workloads/streams.js";
import { type Batch, type Experiment, named, type Result } from "./experiment.js";
import { type Cell, linkOf, type Plan } from "./plan.js";
import { compare, grid, groupBy, percentMore, withDuplex } from "./presentation.js";

const SECONDS = 300;

const CONFIGURATIONS = {
  modal: PAPER_SETTINGS,
  "modal-informed": PAPER_SETTINGS,
  modeless: PAPER_SETTINGS,
  default: DEFAULT_SETTINGS,
};

export interface ModelessMeasures {
  readonly deliveredBytes: number;
  /** What the link could have carried, headers included. */
  readonly capacityBytes: number;
  readonly seconds: readonly Second[];
}

function ratesOf({ seed, scale }: Plan): number[] {
  return wanderingRates(new SeededRandom(seed), scaled(SECONDS, scale));
}

async function measure({ configuration, duplex }: Cell, { plan, testbed }: Batch): Promise<ModelessMeasures> {
  const rates = ratesOf(plan);
  const steps = rates.map((bytesPerSecond, second) => ({ atMs: 1000 * second, bytesPerSecond }));
  const capacity = { kind: "table", steps, periodMs: 1000 * rates.length } as const;
  const link = { ...parseLinkSpec(linkOf({ rateKBps: 1, duplex }, plan)), up: capacity, down: capacity };
  const policy = sendPolicyOf(named(CONFIGURATIONS, configuration).priorities);
  const seconds = await withConnection(testbed, link, policy, (clock, ends) =>
    sendClasses(clock, ends, rates.length, (second) => {
      if (configuration === "modal") return modeFor(ends[0].stats().bandwidthBytesPerSecond);
      return configuration === "modal-informed" ? modeFor(rates[second] ?? 0) : CLASSES;
    }),
  );
  const deliveredBytes = sum(seconds, ({ receivedBytes }) => sum(receivedBytes, Number));
  return { deliveredBytes, capacityBytes: sum(rates, Number), seconds };
}

function timeline({ configuration, seconds }: Result<ModelessMeasures>, plan: Plan): Chart {
  const upTo = (classes: number): number[] =>
    seconds.map(({ receivedBytes }) => sum(receivedBytes.slice(0, classes), Number) / KB);
  const detail = configuration.startsWith("modal")
    ? [{ name: "mode", values: seconds.map(({ classesSent }) => (classesSent * CLASS_BYTES_PER_SECOND) / KB) }]
    : [3, 2, 1].map((classes) => ({
        name: classes > 1 ? `classes 1 to ${classes}` : "class 1",
        values: upTo(classes),
      }));
  return {
    kind: "lines",
    title: configuration,
    xLabel: "Time (s)",
    yLabel: "Bandwidth (KB/s)",
    x: seconds.map((_, second) => second),
    series: [
      { name: "true bandwidth", values: ratesOf(plan).map((rate) => rate / KB) },
      { name: "used", values: upTo(CLASSES) },
      ...detail,
    ],
  };
}

export const modeless: Experiment<ModelessMeasures> = {
  title: "Modal and modeless adaptation",
  cases: ["streams"],
  configurations: CONFIGURATIONS,
  takes: [],
  batchSize: 1,
  isOneProcess: true,

  setUp: (batch, use) => use((cell) => measure(cell, batch)),

  expectedSeconds: (_, plan) => ratesOf(plan).length,

  method: () => [
    ["What runs", "The transport alone, with no files and no mounts, as in the paper"],
    ["Bandwidth", `A synthetic random walk between ${RATE_RANGE.low / KB} and ${RATE_RANGE.high / KB} KB/s`],
    ["Traffic", `${CLASSES} classes of ${CLASS_BYTES_PER_SECOND / KB} KB/s each, whose messages expire in a second`],
    ["modal", "Each second, sends the classes that the transport's estimate has room for"],
    ["modal-informed", "The same, but is told the true bandwidth"],
    ["modeless, default", "Send all classes, at their priorities"],
  ],

  sections: (results, plan) => [
    ...compare(results, {
      title: "More data delivered (%)",
      text: "The paper has 48.5 MB against 41.5 MB, or 17% more.",
      pairs: [
        ["modal", "modeless"],
        ["modal-informed", "modeless"],
      ],
      value: (result) => result.deliveredBytes,
      percent: percentMore,
    }),
    ...groupBy(results, (result) => withDuplex("Use of the link", result)).map(([title, group]) => ({
      title,
      table: grid(
        group,
        {
          "delivered (MB)": (result) => result.deliveredBytes / MB,
          "of the link (%)": (result) => (100 * result.deliveredBytes) / result.capacityBytes,
        },
        1,
      ),
      charts: group.map((result) => timeline(result, plan)),
    })),
  ],
};
