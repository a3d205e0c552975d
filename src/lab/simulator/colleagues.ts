import type { Settings } from "../../cachemgr/index.js";
import { codeOf } from "../../protocol/errors.js";
import { ROOT_ID } from "../../protocol/ids.js";
import type { Laptop } from "../world.js";
import { differences, Model } from "./model.js";
import { performExactly, pickOperations } from "./operations.js";
import { BACKLOG, type Trial, Violation } from "./trial.js";

/** One trip from a writer to the server and on to a reader, on the slowest links, with their queues. */
export const WINDOW_MS = 400;
const MAX_GAP_MS = 700;

/** One to five reachable clients. `lossy` ones lose and reorder packets, but are never silent for long. */
export async function team(trial: Trial, settings: Partial<Settings>, lossy: boolean, atLeast = 1): Promise<Laptop[]> {
  const laptops: Laptop[] = [];
  for (let count = atLeast + trial.random.below(6 - atLeast); count > 0; count--) {
    const laptop = await trial.world.laptop(`l${laptops.length}`, trial.link(), {
      ...settings,
      sharedFirst: trial.chance(0.8),
    });
    await laptop.files.mkdir(`${BACKLOG}/${laptop.name}`, { recursive: true });
    await laptop.files.sync();
    if (lossy) laptop.host.interface.disturb({ loss: 0.02, duplicate: 0.02, reorderMs: 40 });
    laptops.push(laptop);
  }
  return laptops;
}

/** Cuts one client off after another, never for so long that it would act by itself. */
export async function shortGaps({ random, world }: Trial, laptops: readonly Laptop[]): Promise<void> {
  for (let count = 4; count > 0; count--) {
    await world.wait(5000 + random.below(10_000));
    const laptop = random.pick(laptops);
    laptop.cut();
    await world.wait(random.below(MAX_GAP_MS));
    laptop.cut(false);
  }
}

/** It is back at once. */
export async function restartServer(trial: Trial): Promise<void> {
  trial.note("the server restarts");
  await trial.world.stopServer(trial.random.pick(["close", "kill"] as const));
  await trial.world.startServer();
}

export async function expectNoConflict(trial: Trial, laptops: readonly Laptop[]): Promise<void> {
  const truth = await trial.converge(laptops);
  if ([...truth.keys()].some((path) => path.includes(".conflict-"))) throw new Violation("a contest left a conflict");
}

/** Private writes, behind which an update waits unless something raises it. */
async function addBacklog(trial: Trial, { files, name }: Laptop): Promise<void> {
  await files.writeFile(`${BACKLOG}/${name}/${trial.random.below(1e6)}`, trial.random.bytes(40_000));
}

/**
 * Promise 5: clients take turns, and each must find exactly what one local disk would hold. Under `strict` the next turn
 * may come at once. Otherwise it comes after the stated window.
 */
export async function turns(trial: Trial): Promise<void> {
  const strict = trial.chance(0.6);
  const laptops = await team(trial, { invalidation: strict ? "strict" : "asynchronous" }, strict && trial.chance(0.5));
  const model = new Model();
  model.mkdir(BACKLOG);
  let last: Laptop | undefined;
  let changedAtMs = 0;
  for (let steps = trial.steps(16); steps > 0; steps--) {
    const laptop = last && trial.chance(0.5) ? last : trial.random.pick(laptops);
    if (!strict && laptop !== last) await trial.world.wait(Math.max(0, changedAtMs + WINDOW_MS - trial.world.nowMs));
    last = laptop;
    if (trial.chance(0.1)) await addBacklog(trial, laptop);
    for (const step of pickOperations(trial, laptop.name)) {
      await performExactly(trial, laptop.name, laptop.files, model, step);
      if (step.changes) changedAtMs = trial.world.nowMs;
    }
    if (trial.chance(0.02)) {
      const status = trial.random.pick(["shared", "unshared", "auto"] as const);
      trial.note(`${laptop.name}: mark everything ${status}`);
      await laptop.client.share(ROOT_ID, status, true);
    }
    if (trial.chance(0.3)) await trial.pause();
    if (trial.chance(0.002)) await trial.world.wait(20 * 60_000);
  }
  const truth = await trial.converge(laptops);
  const wrong = differences(model.snapshot(), truth);
  if (wrong) throw new Violation(`the server does not have what was written: ${wrong}`);
}

/** Promise 4: a reader who has seen one of a writer's updates never sees the state before an earlier one. */
export async function order(trial: Trial): Promise<void> {
  const laptops = await team(trial, {}, trial.chance(0.5), 2);
  const [writer, ...readers] = laptops as [Laptop, ...Laptop[]];
  const paths = ["x", "y", "d/x", "d/y", "e/x"];
  for (const directory of ["d", "e"]) await writer.files.mkdir(directory);
  /** Each save, in order, by its size. */
  const saves: { path: string; size: number }[] = [];
  let isWriting = true;

  const writing = async (): Promise<void> => {
    for (let steps = trial.steps(10); steps > 0; steps--) {
      if (trial.chance(0.1)) await addBacklog(trial, writer);
      const [path, data, byRename] = [trial.random.pick(paths), trial.contents(), trial.chance(0.4)];
      trial.note(`save ${saves.length}: ${path}${byRename ? " by rename" : ""}, ${data.length} bytes`);
      saves.push({ path, size: data.length });
      await writer.files.writeFile(byRename ? `${path}.tmp` : path, data);
      if (byRename) await writer.files.rename(`${path}.tmp`, path);
      await trial.pause();
    }
    isWriting = false;
  };
  const reading = async ({ files, name }: Laptop): Promise<void> => {
    for (let newest = -1, reads = 0; isWriting && reads < 60 / readers.length; reads++) {
      const path = trial.random.pick(paths);
      const data = await trial.withoutHanging(`${name}'s read`, files.readFile(path).catch(absent));
      if (data) trial.checkWhole(data, path);
      const seen = saves.findIndex(({ size }) => size === data?.length);
      const due = saves.findLastIndex((save, index) => save.path === path && index <= newest);
      trial.note(`${name}: ${path} is save ${seen}`);
      if (seen < due) throw new Violation(`${name} has seen save ${newest}, and then ${path} from before save ${due}`);
      newest = Math.max(newest, seen);
      await trial.world.wait(trial.random.pick([0, 0, 20, 300]));
    }
  };
  await Promise.all([writing(), ...readers.map(reading)]);
  await trial.converge(laptops);
}

function absent(error: unknown): undefined {
  if (codeOf(error) !== "ENOENT") throw error;
  return undefined;
}

/** Promise 1: a lock, an `O_EXCL` and a `mkdir` have one winner, and a lock brings its last holder's writes. */
export async function contests(trial: Trial): Promise<void> {
  const isLossy = trial.chance(0.3);
  const laptops = await team(trial, {}, isLossy);
  const first = laptops[0] as Laptop;
  let latest = trial.contents();
  await first.files.writeFile("ledger", latest);
  // A callback that is lost takes longer than the window.
  await trial.world.wait(10 * WINDOW_MS);
  const space = trial.random.pick(["fcntl", "flock"] as const);
  let holder: string | undefined;

  const program = async ({ client, files, name }: Laptop, owner: bigint): Promise<void> => {
    const lock = { owner, pid: 1, space, start: 0, end: Number.MAX_SAFE_INTEGER };
    const handle = await client.fs.open((await files.stat("ledger")).ino, { write: true });
    for (let rounds = 2 + trial.random.below(4); rounds > 0; rounds--) {
      await handle.lock({ ...lock, type: "write" }, true);
      trial.note(`${name}.${owner} has the lock`);
      if (holder) throw new Violation(`${name} got a lock that ${holder} holds`);
      holder = name;
      const found = Buffer.alloc(handle.stat().size);
      await handle.read(found, 0);
      if (!found.equals(latest)) throw new Violation(`${name} got the lock without its last holder's writes`);
      const { data, writes } = trial.edit(found);
      for (const [position, part] of writes) await handle.write(part, position);
      await handle.setattr({ size: data.length });
      latest = data;
      if (!isLossy && trial.chance(0.1)) await restartServer(trial).then(() => trial.world.wait(4000));
      await trial.world.wait(trial.random.below(100));
      holder = undefined;
      await handle.lock({ ...lock, type: "unlock" }, false);
      await trial.world.wait(trial.random.pick([0, 10, 500]));
    }
    handle.release();
  };
  const programs = laptops.flatMap((laptop) =>
    (trial.chance(0.3) ? [1n, 2n] : [1n]).map((owner) => program(laptop, owner)),
  );
  await trial.withoutHanging("locking", Promise.all(programs));

  for (let round = 0; round < 4; round++) {
    const data = trial.contents();
    const claim = async ({ files }: Laptop): Promise<boolean> => {
      await trial.world.wait(trial.random.pick([0, 0, 30]));
      await (round % 2 ? files.mkdir(`won${round}`) : files.writeFile(`won${round}`, data, { flag: "wx" }));
      return true;
    };
    const lost = (error: unknown): boolean => {
      if (codeOf(error) !== "EEXIST") throw error;
      return false;
    };
    const results = await trial.withoutHanging(
      "a claim",
      Promise.all(laptops.map((laptop) => claim(laptop).catch(lost))),
    );
    const winners = results.filter(Boolean).length;
    if (winners !== 1) throw new Violation(`won${round} had ${winners} winners`);
  }
  await expectNoConflict(trial, laptops);
}
