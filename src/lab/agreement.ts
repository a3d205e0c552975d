/** `node dist/lab/agreement.js [SPEC...]`: times link-bound workloads on each kind of testbed, to check the simulator. */
import { DEFAULT_SETTINGS } from "../cachemgr/settings.js";
import { SeededRandom } from "../platform/simulated/seeded-random.js";
import { messageOf } from "../protocol/errors.js";
import { type Cell, reportText, type Section } from "./report/index.js";
import { runTestbed, type Station, type TestbedKind } from "./testbed/index.js";

const DEFAULT_LINK = "256KB/s,50ms";
const RUNS = 3;
const LARGE_BYTES = 2 * 1024 * 1024;
const SMALL_BYTES = 8 * 1024;
const SMALL_NAMES = Array.from({ length: 60 }, (_, index) => `small-${index}`);
/** Prefetching would turn the small reads into one stream. */
const SETTINGS = { ...DEFAULT_SETTINGS, prefetch: "off" } as const;

const WORKLOADS: Record<string, (station: Station, random: SeededRandom) => Promise<unknown>> = {
  "Upload 2 MB": ({ folder, sync }, random) => folder.writeFile("upload", random.bytes(LARGE_BYTES)).then(sync),
  "Download 2 MB": ({ folder }) => folder.readFile("large"),
  "60 cold reads of 8 KB": async ({ folder }) => {
    for (const name of SMALL_NAMES) await folder.readFile(name);
  },
};

/** Each workload's seconds, on a new client. */
function measure(kind: TestbedKind, link: string, seed: number): Promise<number[]> {
  return runTestbed({ kind, seed }, async (testbed) => {
    const random = new SeededRandom(seed);
    const author = await testbed.station("author");
    await author.folder.writeFile("large", random.bytes(LARGE_BYTES));
    for (const name of SMALL_NAMES) await author.folder.writeFile(name, random.bytes(SMALL_BYTES));
    await author.sync();
    await author.close();
    const seconds: number[] = [];
    for (const workload of Object.values(WORKLOADS)) {
      const station = await testbed.station("laptop", { link, settings: SETTINGS });
      await station.folder.readdir("/");
      const startMs = testbed.clock.nowMs();
      await workload(station, random);
      seconds.push((testbed.clock.nowMs() - startMs) / 1000);
      await station.close();
    }
    return seconds;
  });
}

async function medians(kind: TestbedKind, link: string): Promise<number[]> {
  const runs: number[][] = [];
  for (let seed = 1; seed <= RUNS; seed++) runs.push(await measure(kind, link, seed));
  return Object.keys(WORKLOADS).map(
    (_, index) => runs.map((run) => run[index] ?? Number.NaN).sort((a, b) => a - b)[RUNS >> 1] ?? Number.NaN,
  );
}

async function compare(link: string): Promise<Section> {
  const shaped = await medians("tc", link);
  const simulated = await medians("simulated", link);
  const rows = Object.keys(WORKLOADS).map((name, index): Cell[] => {
    const [real = Number.NaN, virtual = Number.NaN] = [shaped[index], simulated[index]];
    return [name, virtual, real, 100 * (virtual / real - 1)];
  });
  const times = ["Simulated (s)", "tc (s)"].map((title) => ({ title, digits: 2 }));
  return {
    title: link,
    table: { columns: [{ title: "Workload" }, ...times, { title: "Error (%)", digits: 1 }], rows },
  };
}

try {
  const links = process.argv.length > 2 ? process.argv.slice(2) : [DEFAULT_LINK];
  const sections: Section[] = [];
  for (const link of links) sections.push(await compare(link));
  const method = [["Figures", `the median of ${RUNS} runs`]] as const;
  console.log(reportText({ title: "The simulator beside tc", method, sections }).join("\n"));
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
}
