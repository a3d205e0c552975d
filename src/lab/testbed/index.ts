import type { Testbed, TestbedOptions } from "./testbed.js";

export type * from "./testbed.js";

/**
 * Runs `scenario` on a new testbed, and removes all of it however that ends. Whatever the scenario has left running then
 * stands still. On the simulated clock, time passes whenever the scenario waits, so it must not wait for anything real.
 */
export async function runTestbed<T>(options: TestbedOptions, scenario: (testbed: Testbed) => Promise<T>): Promise<T> {
  options.signal?.throwIfAborted();
  if (options.kind === "simulated") return (await import("./simulated.js")).runSimulated(options, scenario);
  return (await import("./mounted.js")).runMounted(options, scenario);
}
