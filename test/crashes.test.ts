import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { expect, it } from "vitest";
import { SeededRandom } from "../src/platform/simulated/seeded-random.js";
import { Cluster, type Device, describeMounted, mountsBelow, waitFor } from "./support/cluster.js";
import * as system from "./support/system-calls.js";

const SEED = Number(process.env.MFS_SEED ?? 1);
const KILLS = Number(process.env.MFS_KILLS ?? 4);
const FILES = 24;
const SIZES = [0, 300, 5000, 40_000, 100_000, 700_000];
const read = (path: string) => fs.readFileSync(path, "utf8");
const digestOf = (data: Uint8Array) => createHash("sha256").update(data).digest("hex");
const digestAt = (path: string) => (fs.existsSync(path) ? digestOf(fs.readFileSync(path)) : "missing");

async function expectSound(cluster: Cluster, option: string, path: string): Promise<void> {
  expect(await cluster.succeed("fsck", option, path)).toContain("No problems");
}

describeMounted("kill -9", () => {
  const timeout = 120_000 + KILLS * 20_000;

  it(`of either side during a copy loses no closed file (${KILLS} kills, seed ${SEED})`, { timeout }, async () => {
    const random = new SeededRandom(SEED);
    const cluster = await Cluster.serving();
    const link = ["--link", "4MB/s,4ms"];
    const laptop = await cluster.mount("laptop", ...link);
    /** What each path may hold. The file that was being copied at a kill may have either version, but whole. */
    const allowed = new Map<string, string[]>();
    fs.mkdirSync(`${cluster.root}/source`);
    for (let round = 0; round < KILLS; round++) {
      const files = Array.from({ length: FILES }, (_, index) => {
        const size = random.pick(SIZES);
        const data = random.bytes(size + random.below(size + 1));
        fs.writeFileSync(`${cluster.root}/source/${index}`, data);
        return { path: `${random.below(3) === 0 ? "rewritten" : `round-${round}`}/${index}`, digest: digestOf(data) };
      });
      const steps = files.map(({ path }, index) => `cp source/${index} laptop/${path}; echo closed`);
      const script = [`mkdir -p laptop/rewritten laptop/round-${round}`, ...steps].join("\n");
      const copy = cluster.start(["sh", "-ec", script]);
      const closed = () => copy.stdout.split("\n").length - 1;
      const killAfter = 1 + random.below(FILES - 4);
      while (closed() < killAfter && !copy.hasEnded) await setTimeout(1);
      await setTimeout(random.below(8));
      if (round < 2 ? round === 0 : random.below(2) === 0) {
        await laptop.kill();
        await copy.ended;
        if (round % 10 === 0) await expectSound(cluster, "--cache-dir", laptop.cache);
        await laptop.mount(...link);
      } else {
        await cluster.killServer();
        await cluster.startServer();
        expect(await copy.ended).toMatchObject({ code: 0, stderr: "" });
      }
      expect(closed()).toBeGreaterThanOrEqual(killAfter);
      for (const [index, { path, digest }] of files.slice(0, closed() + 1).entries())
        allowed.set(path, index < closed() ? [digest] : [digest, ...(allowed.get(path) ?? ["missing"])]);
    }
    await laptop.sync();
    expect((await laptop.status()).conflicts).toEqual([]);
    await laptop.unmount();
    const office = await cluster.mount("office");
    const wrong = [...allowed].filter(([path, digests]) => !digests.includes(digestAt(`${office.path}/${path}`)));
    expect(wrong.map(([path]) => path)).toEqual([]);
    const found = (await cluster.shell("find * -type f", office.path)).trim().split("\n");
    expect(found.filter((path) => !allowed.has(path))).toEqual([]);
    await cluster.server.kill("SIGTERM");
    await expectSound(cluster, "--data", cluster.data);
    await expectSound(cluster, "--cache-dir", laptop.cache);
  });

  it("keeps a row that was added to a database of which little was cached", async () => {
    const cluster = await Cluster.serving();
    const office = await cluster.mount("office");
    const rows = "with recursive n(i) as (select 1 union all select i + 1 from n where i < 8000) select i from n";
    await cluster.shell(`sqlite3 office/db "create table t as select randomblob(1000) as a from (${rows})"`);
    await office.sync();
    await office.unmount();
    const laptop = await cluster.mount("laptop", "--link", "256KB/s,20ms");
    await cluster.shell(`sqlite3 laptop/db "insert into t values ('new')"`);
    expect(await cluster.succeed("status", laptop.path)).toMatch(/backfill +db: .* MB are not in the cache yet/);
    await laptop.kill();
    await expectSound(cluster, "--cache-dir", laptop.cache);
    await (await laptop.mount()).sync();
    await office.mount();
    const check = "pragma integrity_check; select count(*) from t; select a from t where rowid = 8001";
    for (const { path } of [office, laptop])
      expect(await cluster.shell(`sqlite3 db "${check}"`, path)).toBe("ok\n8001\nnew\n");
  });

  it("keeps what was written through a duplicate or a mapping after close", async () => {
    const cluster = await Cluster.serving();
    const laptop = await cluster.mount("laptop");
    await cluster.shell("exec 3> laptop/duplicated 4>&3 3>&-; echo late >&4; printf ........ > laptop/mapped");
    const fd = fs.openSync(`${laptop.path}/mapped`, "r+");
    const mapping = system.map(fd, 8);
    fs.closeSync(fd);
    mapping.write(2, "late");
    mapping.unmap();
    // The kernel reports the mapping's end after `munmap` has returned.
    await waitFor("the release", async () => (await laptop.status()).openForWriting.length === 0);
    await laptop.kill();
    const [office] = await Promise.all([cluster.mount("office"), laptop.mount().then(() => laptop.sync())]);
    expect([read(`${office.path}/duplicated`), read(`${office.path}/mapped`)]).toEqual(["late\n", "..late.."]);
  });

  it("while a notification waits for a directory's lock leaves a mount that the next one clears", async () => {
    const cluster = await Cluster.serving();
    const laptop = await cluster.mount("laptop");
    await cluster.shell("echo kept > laptop/file");
    await laptop.unmount();
    // The race is a few microseconds wide, so this daemon loses it on purpose: it notifies instead of making a link.
    const built = (name: string) => new URL(`../dist/${name}.js`, import.meta.url);
    fs.writeFileSync(
      `${cluster.root}/lose-race.mjs`,
      `import { Session } from "${built("fuse/session")}";
       import { Opcode } from "${built("fuse/abi")}";
       const { serve } = Session.prototype;
       Session.prototype.serve = function (request, buffer) {
         if (request.opcode !== Opcode.symlink) return serve.call(this, request, buffer);
         this.options.notifier.dropNames(request.nodeId, [{ name: "file", expireOnly: false }]);
       };`,
    );
    const mount = [fileURLToPath(built("cli/main")), "mount", laptop.url, laptop.path, "--cache-dir", laptop.cache];
    for (const clear of [() => laptop.mount().then(() => laptop.unmount()), () => laptop.unmount()]) {
      const daemon = cluster.start([process.execPath, "--import", "./lose-race.mjs", ...mount]);
      await daemon.printed(/^Mounted/m);
      const tasks = `/proc/${(await laptop.status()).pid}/task`;
      const user = cluster.start(["ln", "-s", "file", "laptop/link"]);
      await waitFor("a blocked thread", () =>
        fs.readdirSync(tasks).some((task) => /fuse_reverse_inval|rwsem/.test(read(`${tasks}/${task}/wchan`))),
      );
      daemon.signal("SIGKILL");
      await clear();
      expect([(await daemon.ended).code, (await user.ended).code, mountsBelow(cluster.root)]).toEqual([null, 1, []]);
    }
    expect(read(`${(await laptop.mount()).path}/file`)).toBe("kept\n");
  });
});

describeMounted("with no server", () => {
  it("every way of stopping leaves a cache that can be rescued, and that resumes", async () => {
    const cluster = await Cluster.serving();
    const laptop = await cluster.mount("laptop");
    await cluster.shell("mkdir laptop/work; echo sent > laptop/work/edited; echo sent > laptop/work/untouched");
    await laptop.sync();
    await cluster.killServer();
    const unmount = fs.existsSync("/usr/bin/fusermount3") ? "fusermount3 -u" : "umount";
    const stops: Record<string, (device: Device) => Promise<unknown>> = {
      command: (device) => device.unmount("--timeout", "0"),
      outside: (device) => cluster.shell(`${unmount} ${device.path}`),
      sigterm: (device) => device.program.kill("SIGTERM"),
      sigkill: (device) => device.kill(),
    };
    for (const [name, stop] of Object.entries(stops)) {
      if (laptop.program.hasEnded) await laptop.mount();
      await cluster.shell(`echo ${name} > laptop/work/${name}; echo ${name} >> laptop/work/edited`);
      await stop(laptop);
      const left = [name, (await laptop.program.ended).code, mountsBelow(cluster.root)];
      expect(left).toEqual(name === "sigkill" ? [name, null, [laptop.path]] : [name, 0, []]);
    }
    const unsent = "command\nsent\ncommand\noutside\nsigterm\nsigkill\noutside\nsigkill\nsigterm\n";
    await cluster.succeed("rescue", laptop.cache, "rescued");
    expect(await cluster.shell("cat rescued/work/*")).toBe(unsent);
    await cluster.startServer();
    await Promise.all([cluster.mount("office"), laptop.mount().then(() => laptop.sync())]);
    expect(await cluster.shell("cat office/work/*")).toBe(`${unsent}sent\n`);
  });
});
