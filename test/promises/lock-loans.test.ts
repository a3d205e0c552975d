import { expect } from "vitest";
import type { FileHandle } from "../../src/cachemgr/file-system.js";
import { MAX_LOAN_MS } from "../../src/cachemgr/files/lock-calls.js";
import type { Laptop, World } from "../../src/lab/world.js";
import { colleagues, cost, MINUTE, outcome, scenario, TRIP_MS, textOf, wholeFile } from "../support/scenario.js";

const byte = (type: "read" | "write" | "unlock", at: number) => wholeFile(type, { start: at, end: at });

/** The calls with which SQLite commits. */
async function transact(handle: FileHandle, write: () => Promise<unknown> = async () => {}) {
  const taking = [byte("read", 0), byte("read", 2), byte("unlock", 0), byte("write", 1), byte("write", 0)];
  for (const request of [...taking, byte("write", 2)]) await handle.lock(request, false);
  await write();
  for (const request of [byte("read", 2), byte("unlock", 0), byte("unlock", 1), wholeFile("unlock")])
    await handle.lock(request, false);
}

async function query(handle: FileHandle) {
  for (const request of [byte("read", 0), byte("read", 2), byte("unlock", 0), wholeFile("unlock")])
    await handle.lock(request, false);
}

/** Ann has just borrowed the locks of a file that Bob has open too. */
async function onLoan(world: World, work: (handle: FileHandle) => Promise<void> = transact) {
  const [ann, bob] = await colleagues(world, { db: "0" });
  const [hers, his] = [await ann.files.open("db", "r+"), await bob.files.open("db", "r+")];
  const first = await cost(world, ann, () => work(hers.handle));
  return { ann, bob, hers, his, first };
}

scenario("locks that come one after another cost three round trips in all", async (world) => {
  const { ann, hers, first } = await onLoan(world);
  expect(Math.floor(first.ms / TRIP_MS)).toBe(3);
  for (let round = 0; round < 60; round++) {
    await world.wait(3 * TRIP_MS);
    expect((await cost(world, ann, () => transact(hers.handle, () => hers.write(`${round}`, 0)))).ms).toBe(0);
  }
});

scenario("a loan refuses a colleague nothing, and brings them the borrower's writes", async (world) => {
  const { hers, his } = await onLoan(world);
  await transact(hers.handle, () => hers.write("1", 0));
  await hers.handle.lock(byte("read", 5), false);
  expect(await outcome(his.handle.lock(byte("write", 4), false))).toBe("ok");
  expect(await textOf(his)).toBe("1");
  expect(await outcome(his.handle.lock(byte("write", 5), false))).toBe("EAGAIN");
  expect(await outcome(hers.handle.lock(byte("read", 4), false))).toBe("EAGAIN");
});

scenario("a test shows the borrower's locks, and not its loan", async (world) => {
  const { hers, his } = await onLoan(world);
  await hers.handle.lock(byte("read", 5), false);
  expect(await his.handle.testLock(wholeFile("write"))).toMatchObject({ type: "read", start: 5, end: 5 });
});

scenario("an idle loan goes back, so a laptop that then leaves holds only its own locks", async (world) => {
  const { ann, bob, hers, his } = await onLoan(world);
  await hers.handle.lock(byte("write", 5), false);
  await world.wait(7 * TRIP_MS);
  ann.cut();
  expect((await cost(world, bob, () => his.handle.lock(byte("write", 4), false))).ms).toBeLessThan(2 * TRIP_MS);
  expect(await outcome(his.handle.lock(byte("read", 5), false))).toBe("EAGAIN");
});

scenario("a silent borrower counts as locking the file until its lease ends", async (world) => {
  const { ann, bob, his } = await onLoan(world);
  ann.cut();
  const { ms } = await cost(world, bob, async () => {
    expect(await outcome(his.handle.lock(byte("read", 4), false))).toBe("EAGAIN");
  });
  expect(ms).toBeLessThan(3500);
  expect((await cost(world, bob, () => his.handle.lock(byte("read", 4), true))).ms).toBeLessThan(MINUTE);
});

for (const [before, work] of Object.entries({ read: query, written: transact }))
  scenario(`a client that has ${before}, and now only reads, keeps no reader waiting when it leaves`, async (world) => {
    const { ann, bob, hers, his } = await onLoan(world, work);
    for (let round = 0; round < 20; round++) await world.wait(TRIP_MS).then(() => query(hers.handle));
    expect((await cost(world, ann, () => query(hers.handle))).ms).toBe(0);
    ann.cut();
    expect((await cost(world, bob, () => his.handle.lock(byte("read", 2), false))).ms).toBeLessThan(2 * TRIP_MS);
  });

scenario("a reader's loan does not let it write past another reader, or outlast that refusal", async (world) => {
  const { ann, hers, his } = await onLoan(world, query);
  await his.handle.lock(byte("read", 2), false);
  expect(await outcome(hers.handle.lock(byte("write", 2), false))).toBe("EAGAIN");
  await world.wait(2 * TRIP_MS);
  ann.cut();
  expect(await outcome(his.handle.lock(byte("write", 2), false))).toBe("ok");
});

scenario("a borrower that loses the right to lock is soon refused", async (world) => {
  const { files } = await world.laptop("root", undefined, {}, { admin: true });
  const { hers } = await onLoan(world);
  const keepingBusy = async () => {
    for (;;) await world.wait(TRIP_MS).then(() => transact(hers.handle));
  };
  const refusal = outcome(keepingBusy());
  await files.admin.access.set({ path: "/", who: "ann", rights: "k", deny: true });
  expect(await Promise.race([refusal, world.wait(MAX_LOAN_MS + 1000)])).toBe("EACCES");
});

scenario("clients that take turns each borrow the file", async (world) => {
  const { ann, bob, hers, his } = await onLoan(world);
  for (let round = 0; round < 3; round++) {
    expect((await cost(world, bob, () => transact(his.handle))).ms).toBeLessThan(5 * TRIP_MS);
    expect((await cost(world, ann, () => transact(hers.handle))).ms).toBeLessThan(5 * TRIP_MS);
  }
});

scenario("a file is not lent while two clients lock it at once, so neither waits for the other", async (world) => {
  const { ann, bob, hers, his } = await onLoan(world);
  await world.wait(7 * TRIP_MS);
  const lockMany = async (laptop: Laptop, handle: FileHandle, first: number) => {
    for (let at = first; at < first + 20; at++) {
      expect((await cost(world, laptop, () => handle.lock(byte("write", at), false))).ms).toBeLessThan(2.5 * TRIP_MS);
      await handle.lock(byte("unlock", at), false);
    }
  };
  await Promise.all([lockMany(ann, hers.handle, 0), world.wait(TRIP_MS).then(() => lockMany(bob, his.handle, 100))]);
});

scenario("a file is not lent while a colleague waits, who so gets it at the unlock", async (world) => {
  const { bob, hers, his } = await onLoan(world);
  await hers.handle.lock(byte("write", 5), false);
  const waiting = his.handle.lock(byte("write", 5), true);
  await world.wait(4 * TRIP_MS);
  await transact(hers.handle);
  expect((await cost(world, bob, () => waiting)).ms).toBeLessThan(3 * TRIP_MS);
});

scenario("a lock that was taken on loan outlives a server restart", async (world) => {
  const { hers, his } = await onLoan(world);
  await hers.handle.lock(byte("write", 5), false);
  await world.stopServer("kill");
  await world.startServer();
  expect(await outcome(his.handle.lock(byte("read", 5), false))).toBe("EAGAIN");
  expect(await outcome(his.handle.lock(byte("write", 4), false))).toBe("ok");
  expect(await outcome(hers.handle.lock(byte("read", 4), false))).toBe("EAGAIN");
});

scenario("a borrower that has slept asks the server again", async (world) => {
  const { ann, hers, his } = await onLoan(world);
  ann.host.sleep(2 * MINUTE);
  await Promise.all([world.wait(2 * MINUTE), his.handle.lock(byte("write", 4), true)]);
  expect(await outcome(hers.handle.lock(byte("write", 4), false))).toBe("EAGAIN");
});
