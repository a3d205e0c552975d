/** The workloads. Each is the same on every system. */
import { readdir, readFile, rename, writeFile } from "node:fs/promises";
import { setTimeout } from "node:timers/promises";
import { KB, type KnownFile, MB } from "../../dist/lab/workloads/contents.js";
import { SeededRandom } from "../../dist/platform/simulated/seeded-random.js";
import { batchesOf, check, contentsOf, nameOf } from "../data.js";
import type { Mounted } from "../rig/mounted.js";
import { trafficOf } from "../rig/usage.js";
import { percentile, secondsOf } from "../timing.js";
import { copy, pages, parts, recording, text, turns } from "./large-file-rows.js";
import { handover, revision, team } from "./team-rows.js";
import { behind, gitWork, grep, status } from "./tree-rows.js";
import { checkFiles, fileOf, type Row, type Trial, writeFiles } from "./trial.js";

const READ_GAP_MS = 200;
/** Long enough for an upload to begin and fill the link's queue. */
const UPLOAD_LEAD_MS = 3000;

/** In MB a second. */
async function readRate(trial: Trial, client: Mounted, { path, data }: KnownFile): Promise<number> {
  let found = Buffer.alloc(0);
  const seconds = await trial.timed(async () => {
    found = await readFile(`${client.path}/${path}`);
  });
  check(path, found, data);
  return data.length / MB / seconds;
}

const busy: Row = {
  name: "busy",
  title: "During an upload",
  link: "256KB/s,50ms",
  tuning: "slow",
  figures: [
    { label: "a cold 8 KB read, p90", unit: "ms", better: "less" },
    { label: "the upload", unit: "KB/s", better: "more" },
  ],
  async *run(trial: Trial): AsyncGenerator<number> {
    const small = Array.from({ length: trial.sized(200) }, (_, index) => fileOf(`small/${nameOf(index)}`, 8 * KB));
    await trial.seed(small);
    const client = await trial.client();
    await readdir(`${client.path}/small`);
    // It outlasts the reads, and is cut off with the trial.
    const backlog = Array.from({ length: 24 }, (_, index) => fileOf(`upload/${nameOf(index)}`, MB));
    const uploadFailure = writeFiles(client.path, backlog).then(() => new Promise<never>(() => {}));
    await Promise.race([uploadFailure, setTimeout(UPLOAD_LEAD_MS)]);
    const [random, times, before] = [new SeededRandom(1), [] as number[], trafficOf(trial.rig.far).received];
    const reads = async (): Promise<void> => {
      const endMs = performance.now() + trial.sized(12_000);
      while (performance.now() < endMs && small.length > 0) {
        const files = small.splice(random.below(small.length), 1);
        times.push(await trial.timed(() => checkFiles(client.path, files)));
        await setTimeout(READ_GAP_MS);
      }
    };
    const seconds = await secondsOf(() => Promise.race([uploadFailure, reads()]));
    yield percentile(times, 90) * 1000;
    yield (trafficOf(trial.rig.far).received - before) / KB / seconds;
  },
};

const edit: Row = {
  name: "edit",
  title: "100 bytes put into a large file",
  link: "2MB/s,50ms",
  tuning: "slow",
  figures: [{ label: "sent", unit: "KB", better: "less" }],
  async *run(trial: Trial): AsyncGenerator<number> {
    const file = fileOf("document", trial.sized(8 * MB));
    await trial.seed([file]);
    const client = await trial.client();
    await readRate(trial, client, file);
    const middle = file.size >> 1;
    const data = Buffer.concat([file.data.subarray(0, middle), contentsOf("edit", 100), file.data.subarray(middle)]);
    const before = trafficOf(client.host).sent;
    await trial.timed(async () => {
      await writeFile(`${client.path}/draft`, data);
      await rename(`${client.path}/draft`, `${client.path}/${file.path}`);
      await client.commit();
    });
    const sent = trafficOf(client.host).sent - before;
    await trial.inOffice(({ path }) => checkFiles(path, [{ ...file, data }]));
    yield sent / KB;
  },
};

const share: Row = {
  name: "share",
  title: "A save, then a colleague's read",
  link: "128KB/s,50ms",
  tuning: "fresh",
  figures: [
    { label: "not the new version", unit: "reads", better: "less" },
    { label: "the save, median", unit: "ms", better: "less" },
    { label: "the read, median", unit: "ms", better: "less" },
  ],
  async *run(trial: Trial): AsyncGenerator<number> {
    const file = fileOf("shared", 32 * KB);
    await trial.seed([file]);
    const [writer, reader] = [await trial.client(), await trial.client()];
    for (const { path } of [writer, reader]) await checkFiles(path, [file]);
    const [saves, reads]: [number[], number[]] = [[], []];
    let stale = 0;
    const read = async (expected: Buffer): Promise<void> => {
      const found = await readFile(`${reader.path}/${file.path}`).catch(() => undefined);
      if (!found?.equals(expected)) stale++;
    };
    for (let round = 1; round <= trial.sized(10); round++) {
      const data = contentsOf(`version ${round}`, file.size + round);
      saves.push(await trial.timed(() => writeFile(`${writer.path}/${file.path}`, data)));
      await setTimeout(READ_GAP_MS);
      reads.push(await trial.timed(() => read(data)));
      await trial.timed(() => writer.commit());
    }
    yield* [stale, percentile(saves, 50) * 1000, percentile(reads, 50) * 1000];
  },
};

const lossy: Row = {
  name: "lossy",
  title: "Random loss",
  link: "1MB/s,100ms,loss=2%",
  tuning: "slow",
  figures: [{ label: "a cold read", unit: "MB/s", better: "more" }],
  async *run(trial: Trial): AsyncGenerator<number> {
    const file = fileOf("download", trial.sized(12 * MB));
    await trial.seed([file]);
    yield await readRate(trial, await trial.client(), file);
  },
};

const folder: Row = {
  name: "folder",
  title: "Large files among small ones",
  link: "1MB/s,300ms",
  tuning: "slow",
  figures: [
    { label: "written, until on the server", unit: "s", better: "less" },
    { label: "read cold", unit: "s", better: "less" },
  ],
  async *run(trial: Trial): AsyncGenerator<number> {
    const files = Array.from({ length: trial.sized(36) }, (_, index) =>
      fileOf(`folder/${nameOf(index)}`, index % 3 === 0 ? MB : 32 * KB),
    );
    const writer = await trial.client();
    yield await trial.timed(() => writeFiles(writer.path, files).then(() => writer.commit()));
    const reader = await trial.client();
    yield await trial.timed(() => checkFiles(reader.path, files));
  },
};

const lan: Row = {
  name: "lan",
  title: "A fast link",
  link: undefined,
  tuning: "fast",
  figures: [
    { label: "a write, until on the server", unit: "MB/s", better: "more" },
    { label: "a cold read", unit: "MB/s", better: "more" },
    { label: "2 KB files, until on the server", unit: "files/s", better: "more" },
  ],
  async *run(trial: Trial): AsyncGenerator<number> {
    const [file, writer] = [fileOf("large", trial.sized(256 * MB)), await trial.client()];
    const writeSeconds = await trial.timed(() => writeFiles(writer.path, [file]).then(() => writer.commit()));
    yield* [file.size / MB / writeSeconds, await readRate(trial, await trial.client(), file)];
    const count = trial.sized(3000);
    const batches = batchesOf(count, 2 * KB);
    const seconds = await trial.timed(async () => {
      for (const batch of batches) await writer.chores.call("write", writer.path, batch);
      await writer.commit();
    });
    await trial.inOffice(async ({ chores, path }) => {
      for (const batch of batches) await chores.call("read", path, batch);
    });
    yield count / seconds;
  },
};

export const ROWS: readonly Row[] = [
  busy,
  grep,
  behind,
  gitWork,
  edit,
  pages,
  copy,
  turns,
  recording,
  parts,
  share,
  revision,
  handover,
  team,
  lossy,
  folder,
  status,
  lan,
  text,
];
