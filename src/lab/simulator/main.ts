/** `npm run simulate`: runs many seeds, on every core, and prints how to repeat each one that fails. */
import { availableParallelism } from "node:os";
import { Command, InvalidArgumentError, Option } from "commander";
import { Piscina } from "piscina";
import { GROUPS, type GroupName, SCENARIOS, type ScenarioName, scenarioOf, type Verdict } from "./run.js";

interface Options {
  readonly seeds: number;
  readonly from: number;
  readonly seed?: number;
  readonly scenario: ScenarioName | GroupName;
  readonly threads: number;
}

const MAX_FAILURES = 12;

function count(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError("It must be a whole number.");
  return Number(text);
}

const options = new Command("npm run simulate --")
  .option("--seeds <count>", "how many seeds to run", count, 1000)
  .option("--from <seed>", "the first seed", count, 1)
  .option("--seed <seed>", "run this seed alone, and print its trace", count)
  .option("--threads <count>", "how many to run at once", count, availableParallelism())
  .addOption(
    new Option("--scenario <name>").choices([...Object.keys(GROUPS), ...Object.keys(SCENARIOS)]).default("all"),
  )
  .parse()
  .opts<Options>();

const threads = Math.max(1, options.threads);
const pool = new Piscina({
  filename: new URL("./worker.js", import.meta.url).href,
  resourceLimits: { maxYoungGenerationSizeMb: 192 },
  minThreads: 1,
  maxThreads: threads,
});
const end = options.seed === undefined ? options.from + options.seeds : options.seed + 1;
let next = options.seed ?? options.from;
let [passed, failed] = [0, 0];

async function work(): Promise<void> {
  while (next < end && failed < MAX_FAILURES) {
    const seed = next++;
    const scenario = scenarioOf(seed, options.scenario);
    const crashed = (error: Error): Verdict => ({ seed, scenario, trace: [], failure: error.stack });
    const { trace, failure }: Verdict = await pool.run({ seed, scenario }).catch(crashed);
    if (options.seed !== undefined) console.log(trace.join("\n"));
    if (failure === undefined) passed++;
    else console.log(`failure ${++failed}, --seed ${seed} --scenario ${scenario}: ${failure}`);
    if ((passed + failed) % 1000 === 0) console.error(`${passed + failed} seeds`);
  }
}

await Promise.all(Array.from({ length: threads }, work));
await pool.destroy();
console.log(`${passed} passed, ${failed} failed`);
process.exitCode = failed > 0 ? 1 : 0;
