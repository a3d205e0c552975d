import { bursts } from "./bursts.js";
import { claims } from "./claims.js";
import { contests, order, turns } from "./colleagues.js";
import { flurry } from "./flurry.js";
import { pages } from "./pages.js";
import { refusals } from "./refusals.js";
import { rivals } from "./rivals.js";
import { solo } from "./solo.js";
import { Trial, Violation } from "./trial.js";
import { vanishing } from "./vanishing.js";

export const SCENARIOS = {
  solo,
  rivals,
  vanishing,
  refusals,
  pages,
  turns,
  order,
  contests,
  bursts,
  claims,
  flurry,
} as const;
export type ScenarioName = keyof typeof SCENARIOS;

/** The scenarios of each group take seeds in turn. */
export const GROUPS = {
  all: ["solo", "rivals", "turns", "vanishing", "rivals", "turns", "order", "contests"],
  faults: ["solo", "rivals", "vanishing"],
  freshness: ["turns", "turns", "order", "turns", "contests"],
} as const satisfies Record<string, readonly ScenarioName[]>;
export type GroupName = keyof typeof GROUPS;

export interface Verdict {
  readonly seed: number;
  readonly scenario: ScenarioName;
  /** Missing if every promise held. */
  readonly failure?: string;
  readonly trace: readonly string[];
}

export function scenarioOf(seed: number, choice: ScenarioName | GroupName): ScenarioName {
  const names: readonly ScenarioName[] = choice in GROUPS ? GROUPS[choice as GroupName] : [choice as ScenarioName];
  return names[seed % names.length] as ScenarioName;
}

/** One whole-system run. The same seed and scenario give the same trace. */
export async function runSeed(seed: number, scenario: ScenarioName): Promise<Verdict> {
  const trial = new Trial(seed);
  try {
    await trial.world.run(() => SCENARIOS[scenario](trial));
    return { seed, scenario, trace: trial.trace };
  } catch (error) {
    return { seed, scenario, trace: trial.trace, failure: explain(error) };
  }
}

function explain(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const text = error instanceof Violation ? error.message : (error.stack ?? error.message);
  return error.cause ? `${text}: ${explain(error.cause)}` : text;
}
