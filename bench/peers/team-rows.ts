/** Work in a folder that a colleague has open too. */
import { readdir, readFile, rename, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { setTimeout } from "node:timers/promises";
import Database from "better-sqlite3";
import { KB, MB } from "../../dist/lab/workloads/contents.js";
import { wrongContents } from "../../dist/lab/workloads/program.js";
import { nameOf } from "../data.js";
import { percentile } from "../timing.js";
import { checkFiles, fileOf, type Row, type Trial, writeFiles } from "./trial.js";

/** In a process of its own, since SQLite blocks. Each insert is a transaction. */
const INSERTING = `
const [sqlite, path, count] = process.argv.slice(1);
const insert = new (require(sqlite))(path).prepare("INSERT INTO rows VALUES (?)");
for (let row = 0; row < Number(count); row++) insert.run(row);`;

const NOTICE_MS = 3000;
/** What the writer takes to tell the reader. */
const MESSAGE_MS = 300;

function emptyDatabase(): Buffer {
  return new Database(":memory:").exec("CREATE TABLE rows (number)").serialize();
}

export const team: Row = {
  name: "team",
  title: "In a folder that a colleague has read",
  link: "1MB/s,100ms",
  tuning: "slow",
  figures: [
    { label: "cp of small files, until on the server", unit: "s", better: "less" },
    { label: "SQLite commits, until on the server", unit: "s", better: "less" },
  ],
  async *run(trial: Trial): AsyncGenerator<number> {
    const [data, local, rows] = [emptyDatabase(), trial.rig.folder("local"), trial.sized(20)];
    const files = Array.from({ length: trial.sized(100) }, (_, index) => fileOf(nameOf(index), 4 * KB));
    await Promise.all([writeFiles(local, files), trial.seed([{ path: "team/db", size: data.length, data }])]);
    const clients = [await trial.client(), await trial.client()] as const;
    for (const { path } of clients) await Promise.all([readdir(`${path}/team`), readFile(`${path}/team/db`)]);
    const [client] = clients;
    const seconds = (file: string, parameters: readonly string[]): Promise<number> =>
      trial.timed(() => client.host.exec(file, parameters).then(() => client.commit()));

    const copying = await seconds("cp", [...files.map(({ path }) => `${local}/${path}`), `${client.path}/team`]);
    await trial.inOffice(({ path }) => checkFiles(`${path}/team`, files));
    yield copying;

    const sqlite = createRequire(import.meta.url).resolve("better-sqlite3");
    const inserting = await seconds(process.execPath, ["-e", INSERTING, sqlite, `${client.path}/team/db`, `${rows}`]);
    await trial.inOffice(async ({ path }) => {
      const database = new Database(await readFile(`${path}/team/db`));
      if (database.prepare("SELECT count(*) FROM rows").pluck().get() !== rows) throw wrongContents("the database");
    });
    yield inserting;
  },
};

export const revision: Row = {
  name: "revision",
  title: "A file that a colleague keeps saving",
  link: "1MB/s,200ms",
  tuning: "fresh",
  figures: [{ label: "a read 3 s after a save, median", unit: "ms", better: "less" }],
  async *run(trial: Trial): AsyncGenerator<number> {
    const first = fileOf("plan", 500 * KB);
    await trial.seed([first]);
    const [writer, reader] = [await trial.client(), await trial.client()];
    await checkFiles(reader.path, [first]);
    const reads: number[] = [];
    for (let round = 1; round <= trial.sized(5); round++) {
      const saved = { ...fileOf(`version ${round}`, first.size + round), path: first.path };
      await writeFile(`${writer.path}/plan~`, saved.data);
      await rename(`${writer.path}/plan~`, `${writer.path}/plan`);
      await trial.timed(() => writer.commit());
      await setTimeout(NOTICE_MS);
      reads.push(await trial.timed(() => checkFiles(reader.path, [saved])));
    }
    yield percentile(reads, 50) * 1000;
  },
};

export const handover: Row = {
  name: "handover",
  title: "A large save that a colleague waits for",
  link: "1MB/s,100ms",
  tuning: "fresh",
  figures: [{ label: "from the save until it has been read", unit: "s", better: "less" }],
  async *run(trial: Trial): AsyncGenerator<number> {
    const saved = fileOf("team/plan", trial.sized(8 * MB));
    await trial.seed([fileOf("team/notes", KB)]);
    const [writer, reader] = [await trial.client(), await trial.client()];
    await readdir(`${reader.path}/team`);
    yield await trial.timed(async () => {
      await writeFiles(writer.path, [saved]);
      await setTimeout(MESSAGE_MS);
      await checkFiles(reader.path, [saved]);
    });
  },
};
