/** Workloads on one large file that is not simply copied as noise. */
import { appendFile, open } from "node:fs/promises";
import { KB, MB } from "../../dist/lab/workloads/contents.js";
import { SeededRandom } from "../../dist/platform/simulated/seeded-random.js";
import { contentsOf } from "../data.js";
import { checkFiles, fileOf, type Row, type Trial, writeFiles } from "./trial.js";

const PAGE_BYTES = 4 * KB;

export const pages: Row = {
  name: "pages",
  title: "A large file, changed in place",
  link: "1MB/s,50ms",
  tuning: "slow",
  figures: [
    { label: "a line appended, not cached", unit: "s", better: "less" },
    { label: "100 pages written, cached", unit: "s", better: "less" },
  ],
  async *run(trial: Trial): AsyncGenerator<number> {
    const [old, line, random] = [
      fileOf("database", trial.sized(16 * MB)),
      contentsOf("line", 100),
      new SeededRandom(1),
    ];
    const file = { ...old, data: Buffer.concat([old.data, line]) };
    await trial.seed([old]);
    const client = await trial.client();
    const path = `${client.path}/${file.path}`;
    const appendSeconds = await trial.timed(() => appendFile(path, line).then(() => client.commit()));
    await trial.timed(() => checkFiles(client.path, [file]));
    const writeSeconds = await trial.timed(async () => {
      const handle = await open(path, "r+");
      for (let count = 0; count < trial.sized(100); count++) {
        const at = PAGE_BYTES * random.below(Math.floor(old.size / PAGE_BYTES));
        contentsOf(`page ${count}`, PAGE_BYTES).copy(file.data, at);
        await handle.write(file.data, at, PAGE_BYTES, at);
      }
      await handle.close();
      await client.commit();
    });
    await trial.inOffice(({ path }) => checkFiles(path, [file]));
    yield* [appendSeconds, writeSeconds];
  },
};

export const text: Row = {
  name: "text",
  title: "Text on a fast link",
  link: undefined,
  tuning: "fast",
  figures: [{ label: "a write, until on the server", unit: "MB/s", better: "more" }],
  async *run(trial: Trial): AsyncGenerator<number> {
    const data = Buffer.from(contentsOf("text", trial.sized(128 * MB)).toString("hex"));
    const [file, writer] = [{ path: "text", size: data.length, data }, await trial.client()];
    const seconds = await trial.timed(() => writeFiles(writer.path, [file]).then(() => writer.commit()));
    await trial.inOffice(({ path }) => checkFiles(path, [file]));
    yield file.size / MB / seconds;
  },
};
