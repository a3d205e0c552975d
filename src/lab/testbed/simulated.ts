import { unlessAborted } from "../abort.js";
import { World } from "../world.js";
import { controlsOf, specOf } from "./controls.js";
import type { Testbed, TestbedOptions } from "./testbed.js";

/** Clients renew their leases for ever, so only a limit tells a workload that hangs from a long one. */
const LIMIT_MS = 30 * 24 * 3_600_000;

export function runSimulated<T>(options: TestbedOptions, scenario: (testbed: Testbed) => Promise<T>): Promise<T> {
  const world = new World(options.seed, { isClearText: true });
  const testbed: Testbed = {
    clock: world.simulation.clock,
    async station(name, { link, settings } = {}) {
      const laptop = await world.laptop(name, specOf(link), settings);
      let closed: Promise<void> | undefined;
      return {
        ...controlsOf(laptop.files),
        folder: laptop.files,
        reshape: async (next) => laptop.host.interface.reshape(specOf(next)),
        close: () => (closed ??= laptop.stop("close").then(() => laptop.host.disk.erase())),
      };
    },
  };
  return world.run(() => unlessAborted(scenario(testbed), options.signal), LIMIT_MS);
}
