import * as fs from "node:fs";
import { createRequire } from "node:module";
import { expect, it } from "vitest";
import { Cluster, describeMounted } from "./support/cluster.js";
import { TwoMounts } from "./support/two-mounts.js";

const SQLITE = createRequire(import.meta.url).resolve("better-sqlite3");
/** For each writer. Each is a transaction, which costs up to twenty calls to the server. */
const ROWS = 40;
const read = (path: string) => fs.readFileSync(path, "utf8");

/** Runs a script in a process of its own, with `db` open. */
async function withDatabase(cluster: Cluster, path: string, script: string): Promise<string> {
  const open = `const db = new (require(${JSON.stringify(SQLITE)}))(process.argv[1], { timeout: 100_000 });`;
  const outcome = await cluster.start([process.execPath, "-e", `${open} ${script}; db.close()`, path]).ended;
  expect(outcome).toMatchObject({ code: 0, stderr: "" });
  return outcome.stdout;
}

describeMounted("two mounts at the same time", () => {
  const mounts = new TwoMounts();
  const { here, there, shell, shellThere } = mounts;
  const onBoth = (script: string) => Promise.all([here(), there()].map((cwd) => mounts.cluster.shell(script, cwd)));

  async function expectNoConflicts(): Promise<void> {
    const devices = [mounts.laptop, mounts.office];
    await Promise.all(devices.map((device) => device.sync()));
    for (const { conflicts } of await Promise.all(devices.map((device) => device.status())))
      expect(conflicts).toEqual([]);
  }

  it("add rows to one SQLite database, with its rollback journal", async () => {
    const { cluster } = mounts;
    const create = `db.exec("CREATE TABLE rows (writer, number, filler, UNIQUE (writer, number))")`;
    await withDatabase(cluster, here("db"), create);
    await mounts.laptop.sync();
    // Neither gets more than 8 rows ahead, so their transactions are sure to mingle. The filler makes both add pages.
    const insert = (writer: number) => `
      const insert = db.prepare("INSERT INTO rows VALUES (${writer}, ?, zeroblob(1000))");
      const others = db.prepare("SELECT count(*) FROM rows WHERE writer != ${writer}").pluck();
      for (let row = 0; row < ${ROWS}; row++) {
        while (row % 4 === 0 && others.get() < row - 4) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50);
        insert.run(row);
      }`;
    await Promise.all([here, there].map((at, writer) => withDatabase(cluster, at("db"), insert(writer))));
    const report = `console.log(...["SELECT count(*) FROM rows", "PRAGMA integrity_check", "PRAGMA journal_mode"]
      .map((query) => db.prepare(query).pluck().get()))`;
    for (const at of [here, there])
      expect(await withDatabase(cluster, at("db"), report)).toBe(`${2 * ROWS} ok delete\n`);
    await expectNoConflicts();
    expect(fs.readdirSync(there())).toEqual(["db"]);
  });

  it("lose no increment under flock", async () => {
    await shell("echo 0 > counter");
    await mounts.laptop.sync();
    await onBoth(`for round in {1..25}; do flock counter sh -ec 'read n < counter; echo $((n + 1)) > counter'; done`);
    expect(await onBoth("flock -s counter cat counter")).toEqual(["50\n", "50\n"]);
    await expectNoConflicts();
  });

  it("hand a flock over when its holder dies", async () => {
    await shell("touch lock");
    const holder = mounts.cluster.start(["flock", "lock", "sh", "-c", "echo held; sleep 600"], here());
    await holder.printed(/held/);
    expect(await shellThere("flock -n lock echo mine || echo busy")).toBe("busy\n");
    const waiter = mounts.cluster.start(["flock", "lock", "echo", "mine"], there());
    await holder.kill();
    expect((await waiter.ended).stdout).toBe("mine\n");
  });

  it("have one winner for each O_EXCL lock file and each mkdir", async () => {
    expect(await shellThere("ls")).toBe("");
    const outputs = await onBoth(`set -C; for n in {1..30}; do
      if { echo $$ > file-$n; } 2> /dev/null; then echo file-$n; fi
      if mkdir folder-$n 2> /dev/null; then echo folder-$n; fi
    done`);
    await expectNoConflicts();
    const won = outputs.join("").trim().split("\n").sort();
    expect(won).toHaveLength(60);
    expect(fs.readdirSync(here()).sort()).toEqual(won);
  });

  it("take turns by an O_EXCL lock file", async () => {
    expect(await shellThere("ls")).toBe("");
    // The witness lies outside the mounts, and a second holder would find it there.
    const witness = `${mounts.cluster.root}/witness`;
    await onBoth(`set -C; for round in {1..15}; do
      until { echo $$ > lock; } 2> /dev/null; do sleep 0.01; done
      mkdir ${witness}; sleep 0.01; rmdir ${witness}; rm lock
    done`);
    await expectNoConflicts();
    expect(await onBoth("ls")).toEqual(["", ""]);
  });
});

describeMounted("with strict invalidation", () => {
  it("a close or a rename that has returned is seen at once on another mount", async () => {
    const cluster = await Cluster.serving();
    fs.writeFileSync(`${cluster.root}/strict.toml`, 'invalidation = "strict"\n');
    const [laptop, office] = await Promise.all([
      cluster.mount("laptop", "--config", "strict.toml", "--link", "1MB/s,30ms"),
      cluster.mount("office"),
    ]);
    for (let round = 0; round < 24; round++) {
      const text = `${round};`.repeat(1 + ((round * 7919) % 5000));
      const byRename = round % 3 === 2;
      fs.writeFileSync(`${laptop.path}/${byRename ? "new" : "plan"}`, text);
      if (byRename) fs.renameSync(`${laptop.path}/new`, `${laptop.path}/plan`);
      expect([round, fs.statSync(`${office.path}/plan`).size, read(`${office.path}/plan`) === text]).toEqual([
        round,
        text.length,
        true,
      ]);
      expect(fs.readdirSync(office.path)).toEqual(["plan"]);
    }
    fs.unlinkSync(`${laptop.path}/plan`);
    expect(fs.existsSync(`${office.path}/plan`)).toBe(false);
  });
});
