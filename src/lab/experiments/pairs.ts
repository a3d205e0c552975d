import { expectedSeconds, type Pair, type PairTimes, programsOf, runTogether } from "../workloads/together.js";
import { type Experiment, named, onSite } from "./experiment.js";
import { bytesPerSecondOf, linkOf, type Plan } from "./plan.js";

/** How an experiment is measured whose cases are programs that run side by side on one client. */
export function timingPairs(
  configurations: Experiment["configurations"],
  pairOf: (name: string, plan: Plan) => Pair,
): Pick<Experiment<PairTimes>, "configurations" | "setUp" | "expectedSeconds"> {
  return {
    configurations,
    setUp: onSite(async (site, { case: name, plan }) => {
      const pair = pairOf(name, plan);
      await site.install(programsOf(pair));
      return (cell) => runTogether(site, pair, linkOf(cell, plan), named(configurations, cell.configuration));
    }),
    expectedSeconds: (cell, plan) =>
      expectedSeconds(pairOf(cell.case, plan), bytesPerSecondOf(cell), cell.duplex === "half"),
  };
}
