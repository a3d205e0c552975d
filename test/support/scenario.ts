import { test } from "vitest";
import type { LockRequest } from "../../src/cachemgr/index.js";
import { CACHE_DIRECTORY, type Laptop, World } from "../../src/lab/world.js";
import type { OpenFile } from "../../src/library/open-file.js";
import { codeOf } from "../../src/protocol/errors.js";

export { KB, MB, noise, numbered, prose } from "../../src/lab/workloads/contents.js";

export const MINUTE = 60_000;
/** Both have a round trip of `TRIP_MS`. */
export const FAST = "10MB/s,50ms";
export const SLOW = "128KB/s,50ms";
export const TRIP_MS = 50;

/** A test that runs in a world of its own, on the virtual clock. */
export function scenario(name: string, body: (world: World) => Promise<void>): void {
  test(name, () => new World(1).run(body));
}

export interface Cost {
  readonly ms: number;
  readonly sent: number;
  readonly received: number;
}

/** The virtual time that `work` takes, and the bytes that cross the laptop's interface meanwhile. */
export async function cost(world: World, laptop: Laptop, work: () => Promise<unknown>): Promise<Cost> {
  const wire = laptop.host.interface;
  const [ms, sent, received] = [world.nowMs, wire.sentBytes, wire.receivedBytes];
  await work();
  return { ms: world.nowMs - ms, sent: wire.sentBytes - sent, received: wire.receivedBytes - received };
}

/** "ok", or the code of the failure. */
export function outcome(work: Promise<unknown>): Promise<string> {
  return work.then(
    () => "ok",
    (error: unknown) => codeOf(error) ?? String(error),
  );
}

export async function until(world: World, condition: () => boolean, limitMs = 10 * MINUTE): Promise<void> {
  for (const endMs = world.nowMs + limitMs; !condition(); await world.wait(10))
    if (world.nowMs > endMs) throw new Error(`still false after ${limitMs} ms: ${condition}`);
}

/** Waits for the log to drain, without asking it to. */
export function drained(world: World, laptop: Laptop): Promise<void> {
  return until(world, () => laptop.files.status().unsent.updates === 0);
}

/** Writes files, with their directories, and waits until the server has them. */
export async function put(laptop: Laptop, files: Record<string, string | Buffer>): Promise<void> {
  for (const [path, data] of Object.entries(files)) {
    if (path.includes("/")) await laptop.files.mkdir(path.slice(0, path.lastIndexOf("/")), { recursive: true });
    await laptop.files.writeFile(path, data);
  }
  await laptop.files.sync();
}

/** Every file's text by its path. An empty directory is its path with a slash. */
export async function tree(laptop: Laptop, directory = ""): Promise<Record<string, string>> {
  const found: Record<string, string> = {};
  const names = await laptop.files.readdir(`/${directory}`);
  if (directory && names.length === 0) found[directory] = "";
  for (const name of names) {
    const path = directory + name;
    if ((await laptop.files.lstat(path)).isDirectory()) Object.assign(found, await tree(laptop, `${path}/`));
    else found[path] = await laptop.files.readFile(path, "latin1");
  }
  return found;
}

/** A laptop with an empty cache. */
export function newcomer(world: World): Promise<Laptop> {
  return world.laptop(`newcomer${world.laptops.length}`);
}

/** Whether a laptop with an empty cache reads these bytes. */
export async function serverHas(world: World, path: string, data: Buffer): Promise<boolean> {
  return (await (await newcomer(world)).files.readFile(path)).equals(data);
}

/** Cuts the link, and lets the client find out. */
export async function goOffline(world: World, laptop: Laptop): Promise<void> {
  laptop.cut();
  await until(world, () => laptop.files.status().link.state !== "connected");
}

/** Two laptops that have both read these files, which makes them shared. */
export async function colleagues(
  world: World,
  files: Record<string, string | Buffer>,
  link = FAST,
  settings: Parameters<World["laptop"]>[2] = {},
): Promise<[Laptop, Laptop]> {
  const ann = await world.laptop("ann", link, settings);
  const bob = await world.laptop("bob", FAST);
  await put(ann, files);
  await tree(bob);
  await tree(ann);
  await world.wait(1000);
  return [ann, bob];
}

export function blobsOf(laptop: Laptop): string[] {
  return laptop.host.disk.paths(`${CACHE_DIRECTORY}/files`);
}

export function wholeFile(type: LockRequest["type"], changes: Partial<LockRequest> = {}): LockRequest {
  return { owner: 1n, pid: 1, space: "fcntl", type, start: 0, end: Number.MAX_SAFE_INTEGER, ...changes };
}

/** All that a descriptor reads now. */
export async function textOf(file: OpenFile): Promise<string> {
  const buffer = Buffer.alloc((await file.stat()).size);
  return buffer.toString("latin1", 0, await file.read(buffer, 0));
}
