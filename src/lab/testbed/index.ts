import type { Testbed, TestbedOptions } from "./testbed.js";

export type * from "./testbed.js";

/**
 * Runs `scenario` on a new testbed, and removes all of it however that ends. Whatever the scenario has left running then
 * stands still. On the simulated clock, time passes whenever the scenario waits, so it must not wait for anything real.
 */
export async function runTestbed<T>(options: TestbedOptions, scenario: (testbed: Testbed) => Promise<T>): Promise<T> {
  options.signal?.throwIfAborted();
  if (options.kind === "simulated") return (await import("./simulated.js")).runSimulated(options, scenario);
  const { runMounted } = await import("./mounted.js");
  if (options.kind === "mounted") return runMounted(options, scenario);
  const topology = await (await import("../tc/index.js")).Topology.build(options.seed);
  return runMounted(options, scenario, topology).finally(() => topology.close());
}
