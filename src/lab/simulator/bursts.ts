import type { LockRequest } from "../../cachemgr/file-system.js";
import { codeOf } from "../../protocol/errors.js";
import type { Laptop } from "../world.js";
import { expectNoConflict, restartServer, shortGaps, team } from "./colleagues.js";
import { type Trial, Violation } from "./trial.js";

/** The file has a lock on each of these bytes. That on the first guards its contents, and a second file's. */
const BYTES = 3;

type Kind = LockRequest["type"];

/** Promise 1, for programs that take many locks in a row and then rest, so that clients borrow a file's locks and return them. */
export async function bursts(trial: Trial): Promise<void> {
  const { random, world } = trial;
  const isLossy = trial.chance(0.3);
  const laptops = await team(trial, {}, isLossy, 2);
  let latest = trial.contents();
  for (const path of ["ledger", "copy"]) await laptops[0]?.files.writeFile(path, latest);
  await laptops[0]?.files.sync();
  await world.wait(5000);
  const programs = new Map<string, Kind[]>();

  const program = async ({ client, files, name }: Laptop, owner: bigint): Promise<void> => {
    const who = `${name}.${owner}`;
    const held: Kind[] = Array(BYTES).fill("unlock");
    programs.set(who, held);
    const handle = await client.fs.open((await files.stat("ledger")).ino, { write: true });

    const change = async (byte: number, type: Kind): Promise<void> => {
      if (type === "unlock" || held[byte] === "write") held[byte] = type;
      // A program that waits while it holds a lock could deadlock.
      const waits = held.every((kind) => kind === "unlock") && trial.chance(0.5);
      try {
        await handle.lock({ owner, pid: 1, space: "fcntl", start: byte, end: byte, type }, waits);
      } catch (error) {
        if (codeOf(error) === "EAGAIN") return;
        throw error;
      }
      held[byte] = type;
      trial.note(`${who}: ${type} ${byte}`);
      for (const [other, theirs] of programs) {
        const kinds = [type, theirs[byte]];
        if (other !== who && kinds.includes("write") && !kinds.includes("unlock"))
          throw new Violation(`${who} got a lock that ${other} holds`);
      }
    };

    const work = async (): Promise<void> => {
      const found = Buffer.alloc(handle.stat().size);
      await handle.read(found, 0);
      if (!found.equals(latest) || !(await files.readFile("copy")).equals(latest))
        throw new Violation(`${who} got the lock without its last holder's writes`);
      if (held[0] !== "write" || trial.chance(0.5)) return;
      const { data, writes } = trial.edit(found);
      for (const [position, part] of writes) await handle.write(part, position);
      await handle.setattr({ size: data.length });
      await files.writeFile("copy", data);
      latest = data;
    };

    for (let rounds = 3; rounds > 0; rounds--) {
      await world.wait(random.below(random.pick([100, 3000, 40_000])));
      for (let calls = 3 + random.below(20); calls > 0; calls--) {
        const [byte, type] = [random.below(BYTES), random.pick(["read", "write", "unlock"] as const)];
        await change(byte, type);
        if (byte === 0 && held[0] !== "unlock") await work();
        if (trial.chance(0.5)) await world.wait(random.below(random.pick([5, 300, 1500])));
      }
      for (let byte = 0; byte < BYTES; byte++) await change(byte, "unlock");
    }
    handle.release();
  };

  const restarts = async (): Promise<void> => {
    for (let count = 4; count > 0; count--) {
      await world.wait(5000 + random.below(10_000));
      await restartServer(trial);
    }
  };

  const running = laptops.flatMap((laptop) =>
    (trial.chance(0.3) ? [1n, 2n] : [1n]).map((owner) => program(laptop, owner)),
  );
  const trouble = isLossy || (trial.chance(0.5) ? restarts() : shortGaps(trial, laptops));
  await trial.withoutHanging("locking", Promise.all([...running, trouble]));
  await expectNoConflict(trial, laptops);
}
