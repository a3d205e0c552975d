import { execFileSync } from "node:child_process";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterEach, describe, expect, it, vi } from "vitest";
import { DEFAULT_SETTINGS } from "../src/cachemgr/index.js";
import { diskFolder } from "../src/lab/testbed/disk-folder.js";
import { runTestbed, type TestbedKind } from "../src/lab/testbed/index.js";
import { sleep } from "../src/platform/clock.js";
import { SeededRandom } from "../src/platform/simulated/seeded-random.js";
import { Cluster, describeMounted, mountsBelow, waitFor } from "./support/cluster.js";
import { describeShaped, namespacesOf } from "./support/namespaces.js";

afterEach(() => void vi.unstubAllEnvs());

/** Has testbeds use a folder of the test's own. */
function temporaryFolder(): string {
  const { root } = Cluster.forTest();
  vi.stubEnv("TMPDIR", root);
  return root;
}

function expectNothingLeft(root: string): void {
  expect([...mountsBelow(root), ...namespacesOf(process.pid)]).toEqual([]);
  expect(readdirSync(root).filter((name) => name.startsWith("mfs-lab"))).toEqual([]);
}

function contract(kind: TestbedKind): void {
  it("carries files between stations, over links that can change", async () => {
    const root = temporaryFolder();
    const trace = join(root, "slow.txt");
    writeFileSync(trace, "0s 200KB/s\n");
    const data = new SeededRandom(1).bytes(100 * 1024);
    await runTestbed({ kind, seed: 1 }, async (testbed) => {
      const [writer, reader] = await Promise.all([testbed.station("a", { link: "1MB/s,5ms" }), testbed.station("b")]);
      await writer.reshape(undefined);
      await writer.folder.mkdir("d/e", { recursive: true });
      await writer.folder.writeFile("d/e/f", data);
      await writer.sync();
      await writer.share("d", "shared");
      await writer.makeGroup("group", ["d"]);
      await writer.close();

      await reader.reshape(`${trace},10ms`);
      const startMs = testbed.clock.nowMs();
      expect((await reader.folder.readFile("d/e/f")).equals(data)).toBe(true);
      expect(testbed.clock.nowMs() - startMs).toBeGreaterThan(500);
      await expect(reader.folder.stat("missing")).rejects.toMatchObject({ code: "ENOENT" });
      await expect(reader.reshape("fast")).rejects.toThrow('bad link "fast"');
      await reader.configure({ ...DEFAULT_SETTINGS, cacheBytes: 5e6 });
      expect((await reader.status()).cache.limitBytes).toBe(5e6);
    });
    expectNothingLeft(root);
  });

  it("ends at an abort, although a call is blocked and a file is open", async () => {
    const root = temporaryFolder();
    const abort = new AbortController();
    const wentOn = vi.fn();
    const run = runTestbed({ kind, seed: 1, signal: abort.signal }, async (testbed) => {
      const station = await testbed.station("a", { settings: { ...DEFAULT_SETTINGS, writeback: "synchronous" } });
      await station.folder.open("open", "w");
      await station.reshape("1MB/s,loss=100%");
      void sleep(testbed.clock, 100).then(() => abort.abort(new Error("enough")));
      await station.folder.mkdir("blocked").finally(wentOn);
    });
    await expect(run).rejects.toThrow("enough");
    expect(wentOn).not.toHaveBeenCalled();
    expectNothingLeft(root);
  });
}

describe("the simulated testbed", () => contract("simulated"));
describeShaped("the tc testbed", () => contract("tc"));

describeMounted("the mounted testbed", () => {
  contract("mounted");

  it("cleans up after a failure, while stations are still starting", async () => {
    const root = temporaryFolder();
    const run = runTestbed({ kind: "mounted", seed: 1 }, async (testbed) => {
      await Promise.race([testbed.station("a"), testbed.station("b")]);
      throw new Error("failed");
    });
    await expect(run).rejects.toThrow("failed");
    expectNothingLeft(root);
  });

  it("is removed by its helpers when its process is killed", async () => {
    const cluster = Cluster.forTest();
    vi.stubEnv("TMPDIR", cluster.root);
    const script = `const { runTestbed } = await import("${new URL("../dist/lab/testbed/index.js", import.meta.url)}");
      await runTestbed({ kind: "mounted", seed: 1 }, (testbed) => testbed.station("a").then(() => new Promise(() => console.log("ready"))));`;
    const program = cluster.start([process.execPath, "--input-type=module", "-e", script]);
    await program.printed(/ready/);
    expect(mountsBelow(cluster.root)).toHaveLength(1);
    await program.kill();
    await waitFor("the removal", () => readdirSync(cluster.root).length === 0);
  });
});

describe("a folder on disk", () => {
  it("reads and writes by position, and stays inside its root", async () => {
    const { root } = Cluster.forTest();
    const folder = diskFolder(root);
    const data = Buffer.from("hello");
    const file = await folder.open("../../f", "w+");
    await file.write(data, 2);
    await file.truncate(6);
    const into = Buffer.alloc(10);
    expect(await file.read(into, 2)).toBe(4);
    expect([data.toString(), into.toString("utf8", 0, 4), (await file.stat()).size]).toEqual(["hello", "hell", 6]);
    await Promise.all([file.close(), file.close()]);
    await expect(file.stat()).rejects.toMatchObject({ code: "EBADF" });
    await folder.rename("f", "g");
    expect(readdirSync(root)).toEqual(["g"]);
    await expect(folder.rmdir("g")).rejects.toMatchObject({ code: "ENOTDIR" });
  });

  it("goes on while more calls block than libuv has threads", async () => {
    const { root } = Cluster.forTest();
    const pipes = ["a", "b", "c", "d", "e", "f"];
    execFileSync("mkfifo", pipes, { cwd: root });
    const folder = diskFolder(root);
    const reads = pipes.map((name) => folder.readFile(name));
    for (const name of pipes.toReversed()) await folder.writeFile(name, Buffer.from(name));
    expect((await Promise.all(reads)).map(String)).toEqual(pipes);
  });
});
