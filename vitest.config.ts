import { readdirSync, readFileSync } from "node:fs";
import { defineConfig } from "vitest/config";
import { BaseSequencer, type TestSpecification } from "vitest/node";

/** Signs that a test starts programs, uses the real platform, or changes what the next test would find. */
const NEEDS_A_PROCESS =
  /support\/(cluster|namespaces|postgres|two-mounts)|bench\/|playwright|on-directory|\/testbed\/|realPlatform|\/real\/|node:(child_process|dgram|http|net|os)|vi\.(mock|stub|useFakeTimers)/;

/** These start first, so that none is left running alone at the end. The others follow in vitest's order. */
const LONGEST = [
  "test/simulator.test.ts",
  "test/install.test.ts",
  "test/offline-git.test.ts",
  "test/scaling/mounted.test.ts",
  "test/scaling/servers.test.ts",
  "test/shared-database.test.ts",
  "test/crashes.test.ts",
  "test/small-disks.test.ts",
  "test/listings.test.ts",
];

class LongestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const rank = ({ moduleId }: TestSpecification): number => {
      const index = LONGEST.findIndex((path) => moduleId.endsWith(`/${path}`));
      return index < 0 ? LONGEST.length : index;
    };
    return (await super.sort(files)).sort((one, other) => rank(one) - rank(other));
  }
}

const tests = ["src", "test"]
  .flatMap((folder) => readdirSync(folder, { recursive: true }).map((path) => `${folder}/${path}`))
  .filter((path) => path.endsWith(".test.ts"));
const real = tests.filter((path) => NEEDS_A_PROCESS.test(readFileSync(path, "utf8")));
const simulated = tests.filter((path) => !real.includes(path));

const setupFiles = ["test/support/setup.ts"];

export default defineConfig({
  test: {
    // The two pools run side by side, so the simulated tests use the time in which the real ones wait.
    projects: [
      { test: { name: "real", include: real, pool: "forks", setupFiles, testTimeout: 240_000, hookTimeout: 240_000 } },
      {
        test: {
          name: "simulated",
          include: simulated,
          pool: "threads",
          setupFiles,
          testTimeout: 240_000,
          poolOptions: { threads: { isolate: false } },
        },
      },
    ],
    poolOptions: {
      forks: { minForks: 1, maxForks: 3 },
      // A thread keeps its modules from file to file, which saves loading the product and warming up V8 each time.
      threads: { minThreads: 1, maxThreads: 2, isolate: false },
    },
    sequence: { sequencer: LongestFirst },
  },
});
