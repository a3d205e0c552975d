/** Workloads on large files that are not simply copied as noise. */
import { appendFile, type FileHandle, open, readdir } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { KB, type KnownFile, MB } from "../../dist/lab/workloads/contents.js";
import { SeededRandom } from "../../dist/platform/simulated/seeded-random.js";
import { check, contentsOf, nameOf } from "../data.js";
import { percentile } from "../timing.js";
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
      await withFile(path, "r+", async (handle) => {
        for (let count = 0; count < trial.sized(100); count++) {
          const at = PAGE_BYTES * random.below(Math.floor(old.size / PAGE_BYTES));
          contentsOf(`page ${count}`, PAGE_BYTES).copy(file.data, at);
          await handle.write(file.data, at, PAGE_BYTES, at);
        }
      });
      await client.commit();
    });
    await trial.inOffice(({ path }) => checkFiles(path, [file]));
    yield* [appendSeconds, writeSeconds];
  },
};

export const copy: Row = {
  name: "copy",
  title: "A large file that is not cached, copied and then replaced",
  link: "1MB/s,100ms",
  tuning: "slow",
  figures: [
    { label: "cp within the mount, until on the server", unit: "s", better: "less" },
    { label: "deleted and copied in anew, until on the server", unit: "s", better: "less" },
  ],
  async *run(trial: Trial): AsyncGenerator<number> {
    const [file, other, local] = [
      fileOf("plan", trial.sized(8 * MB)),
      fileOf("map", trial.sized(8 * MB)),
      trial.rig.folder("local"),
    ];
    const data = Buffer.concat([other.data, contentsOf("line", 100)]);
    const edited = { ...other, size: data.length, data };
    await Promise.all([trial.seed([file, other]), writeFiles(local, [edited])]);
    const client = await trial.client();
    const seconds = (program: string, ...paths: string[]): Promise<number> =>
      trial.timed(() => client.host.exec(program, paths).then(() => client.commit()));
    const copying = await seconds("cp", `${client.path}/plan`, `${client.path}/copy`);
    await trial.inOffice(({ path }) => checkFiles(path, [{ ...file, path: "copy" }]));
    yield copying;
    const replacing = await seconds("cp", "--remove-destination", `${local}/map`, `${client.path}/map`);
    await trial.inOffice(({ path }) => checkFiles(path, [edited]));
    yield replacing;
  },
};

export const turns: Row = {
  name: "turns",
  title: "A large file that two clients change in turn",
  link: "2MB/s,100ms",
  tuning: "fresh",
  figures: [{ label: "a page read and one written, median", unit: "ms", better: "less" }],
  async *run(trial: Trial): AsyncGenerator<number> {
    const [file, random] = [fileOf("model", trial.sized(32 * MB)), new SeededRandom(1)];
    await trial.seed([file]);
    const clients = [await trial.client(), await trial.client()];
    await trial.timed(() => Promise.all(clients.map(({ path }) => checkFiles(path, [file]))));
    const times: number[] = [];
    let at = 0;
    for (const client of [...clients, ...clients, ...clients]) {
      const turn = async (handle: FileHandle): Promise<void> => {
        const { buffer } = await handle.read(Buffer.alloc(PAGE_BYTES), 0, PAGE_BYTES, at);
        check(file.path, buffer, file.data.subarray(at, at + PAGE_BYTES));
        at = PAGE_BYTES * random.below(Math.floor(file.size / PAGE_BYTES));
        contentsOf(`turn ${times.length}`, PAGE_BYTES).copy(file.data, at);
        await handle.write(file.data, at, PAGE_BYTES, at);
      };
      times.push(await trial.timed(() => withFile(`${client.path}/${file.path}`, "r+", turn)));
      await trial.timed(() => client.commit());
    }
    await trial.inOffice(({ path }) => checkFiles(path, [file]));
    yield percentile(times.slice(1), 50) * 1000;
  },
};

const RECORDING = { blockBytes: 64 * KB, blockMs: 80 };

export const recording: Row = {
  name: "recording",
  title: "A file that takes 10 s to produce",
  link: "1MB/s,50ms",
  tuning: "slow",
  figures: [{ label: "until on the server", unit: "s", better: "less" }],
  async *run(trial: Trial): AsyncGenerator<number> {
    const { blockBytes, blockMs } = RECORDING;
    const [file, writer] = [fileOf("recording", trial.sized(125) * blockBytes), await trial.client()];
    const seconds = await trial.timed(async () => {
      const beganMs = performance.now();
      await withFile(`${writer.path}/${file.path}`, "w", async (handle) => {
        for (const [index, at] of offsetsOf(file, blockBytes).entries()) {
          await sleep(Math.max(0, beganMs + (index + 1) * blockMs - performance.now()));
          await handle.write(file.data, at, blockBytes);
        }
      });
      await writer.commit();
    });
    await trial.inOffice(({ path }) => checkFiles(path, [file]));
    yield seconds;
  },
};

export const parts: Row = {
  name: "parts",
  title: "Parts of cold files",
  link: "1MB/s,100ms",
  tuning: "slow",
  figures: [
    { label: "4 KB of every 512 KB", unit: "s", better: "less" },
    { label: "the first 4 KB of 60 files", unit: "s", better: "less" },
    { label: "1 MB, backwards", unit: "s", better: "less" },
  ],
  async *run(trial: Trial): AsyncGenerator<number> {
    const [table, log] = [fileOf("table", trial.sized(64) * 512 * KB), fileOf("log", trial.sized(256) * PAGE_BYTES)];
    const photos = Array.from({ length: trial.sized(60) }, (_, index) => fileOf(`photos/${nameOf(index)}`, MB));
    await trial.seed([table, log, ...photos]);
    const { path } = await trial.client();
    yield await trial.timed(() => checkPages(path, table, offsetsOf(table, 512 * KB)));
    yield await trial.timed(async () => {
      await readdir(`${path}/photos`);
      for (const photo of photos) await checkPages(path, photo, [0]);
    });
    yield await trial.timed(() => checkPages(path, log, offsetsOf(log, PAGE_BYTES).reverse()));
  },
};

function offsetsOf({ size }: KnownFile, stepBytes: number): number[] {
  return Array.from({ length: size / stepBytes }, (_, index) => index * stepBytes);
}

async function checkPages(root: string, { path, data }: KnownFile, offsets: readonly number[]): Promise<void> {
  const page = Buffer.alloc(PAGE_BYTES);
  await withFile(`${root}/${path}`, "r", async (handle) => {
    for (const at of offsets) {
      await handle.read(page, 0, PAGE_BYTES, at);
      check(path, page, data.subarray(at, at + PAGE_BYTES));
    }
  });
}

/** A step that is over its limit fails when its mount goes, and a handle left open then would end the process. */
async function withFile(path: string, flags: string, work: (handle: FileHandle) => Promise<void>): Promise<void> {
  const handle = await open(path, flags);
  await work(handle).finally(() => handle.close());
}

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
