/** The workloads. Links are not throttled. */
import { readdir, rm, stat } from "node:fs/promises";
import { setTimeout } from "node:timers/promises";
import { KB, MB, numbered, scaled, sum } from "../../dist/lab/workloads/contents.js";
import { wrongContents } from "../../dist/lab/workloads/program.js";
import { LEASE_MS } from "../../dist/protocol/limits.js";
import { type Batch, batchesOf, nameOf } from "../data.js";
import { MFS } from "../machine.js";
import type { MfsMount } from "../rig/mfs.js";
import { peakBytesOf, trafficOf } from "../rig/usage.js";
import { percentile } from "../timing.js";
import type { Part, Run } from "./run.js";

const SMALL_BYTES = 256;
/** A block in each of two caches, and records on both sides. */
const SMALL_DISK_BYTES = 12 * KB;
/** A fresh client walks one directory in this many, and reads a few files in each. */
const SAMPLE = { every: 10, reads: 20 };
const CLIENTS_PER_PROCESS = { working: 25, idle: 150 };
/** A session that is not renewed has ended by then. */
const HOLD_MS = LEASE_MS + 10_000;
const IDLE = { settleMs: 15_000, watchMs: 60_000 };

function write(run: Run, { chores, path }: MfsMount, batches: readonly Batch[]): Promise<void> {
  return run.each(batches, (batch) => chores.call("write", path, batch));
}

async function fillByMount(run: Run, batches: readonly Batch[]): Promise<MfsMount> {
  const writer = await run.server.mount();
  await run.costed("Create, until committed", writer, () => write(run, writer, batches).then(() => writer.commit()));
  run.recordMemory("writer", writer.peakBytes());
  return writer;
}

async function fillByLibrary(run: Run, batches: readonly Batch[]): Promise<void> {
  const writer = await run.crowd(["writer"]);
  await run.timed("Create by the library", () => run.each(batches, (batch) => writer.call("write", batch)));
  run.recordMemory("library writer", peakBytesOf(await writer.call("pid")));
  await writer.call("leave");
}

async function fill(run: Run, batches: readonly Batch[]): Promise<void> {
  if (run.fill === "library") await fillByLibrary(run, batches);
  else await (await fillByMount(run, batches)).stop();
}

async function checkSample(run: Run, { chores }: MfsMount, root: string, batches: readonly Batch[]): Promise<void> {
  if ((await readdir(root)).length !== batches.length) throw wrongContents(root);
  const sample = batches.filter((_, index) => index % SAMPLE.every === 0);
  await run.each(sample, async (batch) => {
    await chores.call("walk", root, batch);
    await chores.call("read", root, { ...batch, count: Math.min(batch.count, SAMPLE.reads) });
  });
}

const files: Part = {
  name: "files",
  size: 1_000_000,
  unit: "files",
  diskBytes: SMALL_DISK_BYTES,
  async run(run: Run): Promise<void> {
    const { server } = run;
    const batches = batchesOf(run.size, SMALL_BYTES);
    await fill(run, batches);
    await run.timed("Restart the server", () => server.stop().then(() => server.start()));
    const reader = await server.mount();
    await run.timed("Walk a tenth, and read some", () => checkSample(run, reader, reader.path, batches));
    run.recordMemory("reader", reader.peakBytes());
  },
};

/** Runs `ls -l`, and checks each name and size. */
async function list({ host, path }: MfsMount, directory: string, count: number): Promise<void> {
  const { stdout } = await host.exec("ls", ["-l", `${path}/${directory}`], { env: { LC_ALL: "C" } });
  const lines = stdout.split("\n").slice(1);
  const isRight = (line: string, index: number): boolean =>
    line.endsWith(` ${nameOf(index)}`) && line.includes(` ${SMALL_BYTES} `);
  if (lines.length !== count || !lines.every(isRight)) throw wrongContents(directory);
}

const directory: Part = {
  name: "directory",
  size: 200_000,
  unit: "files",
  diskBytes: SMALL_DISK_BYTES,
  async run(run: Run): Promise<void> {
    const { server, size } = run;
    const name = "wide";
    const writer = await fillByMount(run, batchesOf(size, SMALL_BYTES, name));
    const reader = await server.mount();
    const listed = async (label: string, count: number, before: number): Promise<void> => {
      await run.costed(label, reader, () => list(reader, name, count));
      run.record(`${label}, received (KB)`, (trafficOf(reader.host).received - before) / KB);
    };
    await listed("Cold ls -l", size, trafficOf(reader.host).received);
    const before = trafficOf(reader.host).received;
    await write(run, writer, [{ directory: name, first: size, count: 1, bytes: SMALL_BYTES }]);
    await writer.commit();
    await listed("ls -l after one addition", size + 1, before);
    await writer.stop();
    await run.costed("rm -r, until committed", reader, async () => {
      await reader.host.exec("rm", ["-r", `${reader.path}/${name}`]);
      await reader.commit();
    });
    if ((await readdir((await server.mount()).path)).length > 0) throw wrongContents("the root");
    run.recordMemory("reader", reader.peakBytes());
  },
};

const large: Part = {
  name: "large",
  size: 10 * 1024,
  unit: "MB",
  /** On the server, and in one cache at a time. */
  diskBytes: 2.3 * MB,
  async run(run: Run): Promise<void> {
    const { server, size } = run;
    const writer = await server.mount(undefined, ["--cache-size", `${2 * size}MB`]);
    const local = `${run.rig.folder("local")}/large`;
    await run.timed("The same bytes to the local disk, synced", async () => {
      await writer.chores.call("writeStream", local, size * MB);
      await writer.host.exec("sync", [local]);
    });
    await rm(local);
    let written = "";
    await run.costed("Write, until committed", writer, async () => {
      written = await writer.chores.call("writeStream", `${writer.path}/large`, size * MB);
      await writer.commit();
    });
    run.recordMemory("writer", writer.peakBytes());
    await writer.stop();
    await rm(writer.cacheDirectory, { recursive: true });
    const reader = await server.mount();
    await run.costed("Read cold", reader, async () => {
      if ((await reader.chores.call("hash", `${reader.path}/large`)) !== written) throw wrongContents("the file");
    });
    run.recordMemory("reader", reader.peakBytes());
  },
};

function inGroups(names: readonly string[], size: number): string[][] {
  return Array.from({ length: Math.ceil(names.length / size) }, (_, at) => names.slice(at * size, (at + 1) * size));
}

const clients: Part = {
  name: "clients",
  size: 1000,
  unit: "clients",
  diskBytes: 12 * MB,
  async run(run: Run): Promise<void> {
    const { server, size } = run;
    const working = numbered(scaled(size, 0.1, 1), "working");
    const idle = numbered(size - working.length, "idle");
    const installer = await run.crowd(["installer"]);
    await installer.call("install");
    await installer.call("leave");
    const joining = Promise.all([
      Promise.all(inGroups(working, CLIENTS_PER_PROCESS.working).map((names) => run.crowd(names))),
      Promise.all(inGroups(idle, CLIENTS_PER_PROCESS.idle).map((names) => run.crowd(names))),
    ]);
    await run.timed("Invite and connect all", () => joining);
    const [workers, idlers] = await joining;
    const [heldUntilMs, cpuBefore] = [performance.now() + HOLD_MS, server.cpuSeconds()];
    const running = Promise.all(workers.map((crowd) => crowd.call("andrew")));
    await run.timed("Andrew on a tenth of them, until all have committed", () => running);
    run.record("Andrew, the median client (s)", percentile((await running).flat(), 50));
    run.record("CPU time of the server meanwhile (s)", server.cpuSeconds() - cpuBefore);
    await run.step("Holding the sessions", () => setTimeout(Math.max(0, heldUntilMs - performance.now())));
    const kept = sum(await Promise.all(idlers.map((crowd) => crowd.call("kept"))), (count) => count);
    run.record("Idle clients", idle.length);
    run.record("Idle clients that kept their session", kept);
    await run.step("Checking what they wrote", async () => {
      const checker = await run.crowd(["checker"]);
      for (const name of working) await checker.call("verify", name);
    });
    const pids = await Promise.all([...workers, ...idlers].map((crowd) => crowd.call("pid")));
    run.recordMemory("clients' processes, for each client", sum(pids, peakBytesOf) / size);
  },
};

const idle: Part = {
  name: "idle",
  size: 10_000,
  unit: "cached files",
  diskBytes: SMALL_DISK_BYTES,
  async run(run: Run): Promise<void> {
    const mount = await run.server.mount();
    await run.step("Filling the cache", () => write(run, mount, batchesOf(run.size, SMALL_BYTES)));
    await mount.commit();
    await setTimeout(IDLE.settleMs);
    const linkBytes = (): number => sum(Object.values(trafficOf(mount.host)), (bytes) => bytes);
    const [cpuBefore, bytesBefore] = [mount.cpuSeconds(), linkBytes()];
    const seconds = await run.step("Idling", () => setTimeout(IDLE.watchMs));
    run.record("Share of a core (%)", (100 * (mount.cpuSeconds() - cpuBefore)) / seconds);
    run.record("On the link, both ways (bytes a minute)", (60 * (linkBytes() - bytesBefore)) / seconds);
    run.recordMemory("client", mount.peakBytes());
  },
};

/** Leaves the server stopped. */
async function createOffline(run: Run, batches: readonly Batch[]): Promise<MfsMount> {
  const mount = await run.server.mount();
  await readdir(mount.path);
  await run.server.stop();
  await run.timed("Create offline", () => write(run, mount, batches));
  return mount;
}

const offlineStart: Part = {
  name: "offline-start",
  size: 50_000,
  unit: "unsent files",
  diskBytes: SMALL_DISK_BYTES,
  async run(run: Run): Promise<void> {
    const batches = batchesOf(run.size, SMALL_BYTES);
    const mount = await createOffline(run, batches);
    const { chores, path } = mount;
    await mount.stop();
    await run.timed("Mount, until a file has been read", async () => {
      await mount.start();
      await run.each(batches.slice(-1), (batch) => chores.call("read", path, { ...batch, count: 1 }));
    });
    await run.step("Checking every file", () => run.each(batches, (batch) => chores.call("read", path, batch)));
    run.recordMemory("client", mount.peakBytes());
  },
};

const backlog: Part = {
  name: "backlog",
  /** Each is two updates, so with their directories they nearly fill the log. */
  size: 124_000,
  unit: "unsent files",
  diskBytes: SMALL_DISK_BYTES,
  async run(run: Run): Promise<void> {
    const { server } = run;
    const batches = batchesOf(run.size, SMALL_BYTES);
    const mount = await createOffline(run, batches);
    run.recordMemory("client that makes them", mount.currentPeakBytes());
    await mount.stop();
    await run.timed("Mount again", () => mount.start());
    run.recordMemory("client that has started with them", mount.currentPeakBytes());
    await server.start();
    await run.timed("Send them", () => mount.commit());
    run.recordMemory("client that sends them", mount.currentPeakBytes());
    const reader = await server.mount();
    await run.step("Checking a tenth", () => checkSample(run, reader, reader.path, batches));
  },
};

const snapshot: Part = {
  name: "snapshot",
  size: 100_000,
  unit: "files",
  diskBytes: SMALL_DISK_BYTES,
  async run(run: Run): Promise<void> {
    const { server, rig } = run;
    const batches = batchesOf(run.size, SMALL_BYTES);
    const resized = (bytes: number): Batch[] =>
      batches.map((batch, index) => (index > 0 ? batch : { ...batch, bytes }));
    const [frozen, last] = [resized(SMALL_BYTES + 2), resized(SMALL_BYTES + 4)];
    const dumps = rig.folder("dumps");
    const [full, later] = [`${dumps}/full`, `${dumps}/later`];
    const command = ({ host }: MfsMount, label: string, ...parameters: string[]): Promise<void> =>
      run.timed(label, () => host.exec(process.execPath, [MFS, ...parameters]));
    await fill(run, batches);

    const admin = await server.mount(undefined, [], true);
    const rewrite = (to: readonly Batch[]): Promise<void> =>
      write(run, admin, to.slice(0, 1)).then(() => admin.commit());
    // Both of the timed rewrites then find the directory in the cache.
    await rewrite(resized(SMALL_BYTES + 1));
    await run.timed("Rewrite a directory before the snapshot", () => rewrite(frozen));
    await command(admin, "mfs snapshot create", "snapshot", "create", admin.path, "first");
    await run.timed("Rewrite it after the snapshot", () => rewrite(resized(SMALL_BYTES + 3)));
    await command(admin, "mfs backup", "backup", admin.path, full);
    await rewrite(last);
    await command(admin, "mfs backup --since, after another rewrite", "backup", admin.path, later, "--since", full);
    run.record("The full dump (MB)", (await stat(full)).size / MB);
    run.record("The incremental dump (MB)", (await stat(later)).size / MB);
    run.recordMemory("mount that backs up", admin.peakBytes());
    await admin.stop();

    const restorer = await server.mount(undefined, [], true);
    await command(restorer, "mfs restore of both", "restore", full, later, `${restorer.path}/restored`);
    run.recordMemory("mount that restores", restorer.peakBytes());
    await run.step("Checking a tenth of the snapshot and of the restored volume", async () => {
      await checkSample(run, restorer, `${restorer.path}/.snapshots/first`, frozen);
      await checkSample(run, restorer, `${restorer.path}/restored`, last);
    });
  },
};

export const PARTS: readonly Part[] = [files, directory, large, clients, idle, offlineStart, backlog, snapshot];
