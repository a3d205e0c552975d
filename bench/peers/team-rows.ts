/** Work in a folder that a colleague has open too. */
import { readdir, readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import Database from "better-sqlite3";
import { KB } from "../../dist/lab/workloads/contents.js";
import { wrongContents } from "../../dist/lab/workloads/program.js";
import { nameOf } from "../data.js";
import { checkFiles, fileOf, type Row, type Trial, writeFiles } from "./trial.js";

/** In a process of its own, since SQLite blocks. Each insert is a transaction. */
const INSERTING = `
const [sqlite, path, count] = process.argv.slice(1);
const insert = new (require(sqlite))(path).prepare("INSERT INTO rows VALUES (?)");
for (let row = 0; row < Number(count); row++) insert.run(row);`;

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
