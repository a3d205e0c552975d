import { runSeed, type ScenarioName, type Verdict } from "./run.js";

export default function run({ seed, scenario }: { seed: number; scenario: ScenarioName }): Promise<Verdict> {
  return runSeed(seed, scenario);
}
