import { createHash } from "node:crypto";
import { mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { afterAll, beforeAll, expect, test } from "vitest";
import { TestPostgres } from "../../bench/stores/postgres.js";
import { TestS3 } from "../../bench/stores/s3.js";
import { KB, noise } from "../../src/lab/workloads/contents.js";
import { Cluster, Device, describeMounted, MFS, waitFor } from "../support/cluster.js";
import { describePostgres } from "../support/postgres.js";

const digest = (data) => createHash("sha256").update(data).digest("hex");

async function startServer(cluster, data, ...options) {
  const program = cluster.start([
    ...MFS,
    "server",
    "--data",
    join(cluster.root, data),
    "--dashboard",
    "off",
    ...options,
  ]);
  return { program, name: (await program.printed(/listening on (127\.0\.0\.1:\d+)/))[1] };
}

describeMounted("several real servers", () =>
  describePostgres("on PostgreSQL", () => {
    let postgres;
    beforeAll(async () => {
      postgres = await TestPostgres.create();
    });
    afterAll(() => postgres.close());

    test("a copy runs through a move, a kill, a pause and a restart of the database", { timeout: 240_000 }, async ({
      onTestFinished,
    }) => {
      const s3 = await TestS3.create();
      onTestFinished(() => s3.close());
      const cluster = Cluster.forTest();
      cluster.env = s3.env;
      const stores = ["--meta", await postgres.newDatabase(), "--chunks", s3.newLocation(), "--listen", "127.0.0.1:0"];
      const servers = await Promise.all(["data", "b", "c"].map((data) => startServer(cluster, data, ...stores)));
      const ann = await new Device(cluster, "ann", await cluster.invite("ann", "--admin")).mount();
      const admin = (...words) => cluster.succeed(...words, "--mount", ann.path);
      const owner = async () => {
        const name = JSON.parse(await admin("volume", "list", "--json")).volumes.find(
          (volume) => volume.name === "v",
        ).server;
        return servers.find((server) => server.name === name);
      };
      await admin("volume", "create", "v", join(ann.path, "v"), "--server", servers[1].name);
      await mkdir(join(ann.path, "v/copy"));

      const written = new Map();
      let isCopying = true;
      const copying = (async () => {
        for (let index = 0; isCopying; index++) {
          const data = noise(index % 8 === 0 ? 300 * KB : 3 * KB, index);
          await writeFile(join(ann.path, `v/copy/${index}`), data);
          written.set(`${index}`, digest(data));
          await setTimeout(150);
        }
      })();
      const hasLost = async ({ name }) => {
        await waitFor("a takeover", () => servers.some(({ program }) => program.stderr.includes(`server=${name}\n`)));
        expect((await owner()).name).not.toBe(name);
      };

      await admin("volume", "move", "v", servers[0].name);
      await ann.sync();
      await servers[0].program.kill();
      await hasLost(servers[0]);
      await ann.sync();
      const paused = await owner();
      paused.program.signal("SIGSTOP");
      await hasLost(paused);
      await ann.sync();
      paused.program.signal("SIGCONT");
      await waitFor("its return", async () => (await admin("volume", "list")).includes(paused.name));
      await postgres.restart("crash");
      await ann.sync();
      isCopying = false;
      await copying;
      await ann.sync();

      const url = (await cluster.succeed("invite", "bob", "--data", join(cluster.root, "b"))).trim();
      const bob = await new Device(cluster, "bob", url).mount();
      const names = (await cluster.shell("ls v/copy", bob.path)).trim().split("\n");
      const found = await Promise.all(
        names.map(async (name) => [name, digest(await readFile(join(bob.path, "v/copy", name)))]),
      );
      expect(new Map(found)).toEqual(written);
      for (const { program } of servers) await program.kill("SIGTERM");
      await cluster.succeed("fsck", "--data", cluster.data);
    });

    test("a single server grows up, and its clients carry on with their caches and unsent writes", async () => {
      const cluster = await Cluster.serving();
      const ann = await new Device(cluster, "ann", await cluster.invite("ann", "--admin")).mount();
      await cluster.succeed("volume", "create", "v", join(ann.path, "v"));
      await cluster.shell("echo old > v/file; head -c 1M /dev/urandom > large; cp large ../large", ann.path);
      await cluster.succeed("snapshot", "create", join(ann.path, "v"), "before");
      await ann.sync();
      const stores = ["--meta", await postgres.newDatabase(), "--chunks", join(cluster.root, "shared")];
      expect((await cluster.mfs("migrate", "--data", cluster.data, ...stores)).stderr).toMatch(/stop it first/);
      await cluster.server.kill("SIGTERM");
      await cluster.shell("echo unsent > v/file", ann.path);
      expect((await cluster.mfs("server", "--data", cluster.data, ...stores)).stderr).toMatch(/mfs migrate/);

      // Everything is copied, and then the folder's settings cannot be written.
      await cluster.shell("mkdir data/stores.json.new");
      expect((await cluster.mfs("migrate", "--data", cluster.data, ...stores)).stderr).toMatch(/check that folder/);
      await cluster.shell("rmdir data/stores.json.new");
      await cluster.succeed("migrate", "--data", cluster.data, ...stores);
      await cluster.shell("rm -r data/meta.db* data/packs data/key");
      const wrong = await cluster.mfs(
        "server",
        "--data",
        join(cluster.root, "x"),
        ...stores.slice(0, 3),
        join(cluster.root, "empty"),
      );
      expect(wrong.stderr).toMatch(/check --chunks/);
      await cluster.startServer();
      const second = await startServer(cluster, "second", ...stores, "--listen", "127.0.0.1:0");
      await ann.sync();
      await cluster.succeed("volume", "move", "v", second.name, "--mount", ann.path);
      const bob = await cluster.mount("bob");
      expect(await cluster.shell("cmp large ../large; cat v/file v/.snapshots/before/file", bob.path)).toBe(
        "unsent\nold\n",
      );
    });
  }),
);
