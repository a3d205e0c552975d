/** The workloads, through library clients in this process. */
import { connect, type Files } from "../../dist/index.js";
import { MB, scaled } from "../../dist/lab/workloads/contents.js";
import { check, contentsOf, filesOf, nameOf } from "../data.js";
import { cpuSecondsOf } from "../rig/usage.js";
import { percentile, secondsOf } from "../timing.js";
import type { OnClose, Running } from "./back-ends.js";

/** By their labels, which include the unit. */
export type Figures = Record<string, number>;

const CALLS = 300;
const READ_BYTES = 16 * 1024;
const SMALL_FILES = 3000;
const SMALL_BYTES = 2 * 1024;
const LARGE_BYTES = 128 * MB;

export async function measure(server: Running, folder: string, fraction: number, onClose: OnClose): Promise<Figures> {
  const figures: Figures = {};
  const join = async (user: string): Promise<Files> => {
    const options = { cacheDirectory: `${folder}/${user}`, settings: { prefetch: "off" } } as const;
    const files = await connect(await server.invite(user), options);
    onClose(() => files.close());
    return files;
  };
  const names = Array.from({ length: scaled(CALLS, fraction) }, (_, index) => nameOf(index));
  const timeEach = async (label: string, call: (name: string) => Promise<unknown>): Promise<void> => {
    const [times, cpuSeconds]: [number[], number] = [[], cpuSecondsOf(server.pid)];
    for (const name of names) times.push(1000 * (await secondsOf(() => call(name))));
    figures[`${label}, median (ms)`] = percentile(times, 50);
    figures[`${label}, 90th percentile (ms)`] = percentile(times, 90);
    figures[`${label}, server's CPU time (ms)`] = (1000 * (cpuSecondsOf(server.pid) - cpuSeconds)) / names.length;
  };

  // A lookup lists a small directory whole, so each file has one to itself.
  const writer = await join("writer");
  const contents = new Map(names.map((name) => [name, contentsOf(name, READ_BYTES)]));
  for (const [name, data] of contents) {
    await writer.mkdir(`read/${name}`, { recursive: true });
    await writer.writeFile(`read/${name}/file`, data);
  }
  await writer.mkdir("small");
  await writer.mkdir("single");
  await writer.sync();

  const committed = async (files: Iterable<{ path: string; data: Buffer }>): Promise<void> => {
    for (const { path, data } of files) await writer.writeFile(path, data);
    await writer.sync();
  };
  const small = [
    ...filesOf({ directory: "small", first: 0, count: scaled(SMALL_FILES, fraction), bytes: SMALL_BYTES }),
  ];
  const large = { path: "large", data: contentsOf("large", scaled(LARGE_BYTES, fraction)) };
  figures["Files of 2 KB (a second)"] = small.length / (await secondsOf(() => committed(small)));
  figures["A large write (MB/s)"] = large.data.length / MB / (await secondsOf(() => committed([large])));
  const single = (name: string): { path: string; data: Buffer } => ({
    path: `single/${name}`,
    data: contentsOf(`single/${name}`, SMALL_BYTES),
  });
  await timeEach("A small commit", (name) => committed([single(name)]));

  const reader = await join("reader");
  await reader.readdir("read");
  await timeEach("A lookup", (name) => reader.stat(`read/${name}/file`));
  await timeEach("A cold 16 KB read", async (name) =>
    check(name, await reader.readFile(`read/${name}/file`), contents.get(name) as Buffer),
  );
  for (const { path, data } of [large, ...small.slice(-1), ...names.slice(-1).map(single)])
    check(path, await reader.readFile(path), data);
  return figures;
}
