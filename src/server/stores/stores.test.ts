import { mkdtempSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { describe, expect, it } from "vitest";
import { chunkStoreContract, metaStoreContract } from "../../../test/server/store-contracts.js";
import { packChunk } from "../../chunks/index.js";
import { realPlatform } from "../../platform/real/platform.js";
import { Simulation } from "../../platform/simulated/simulation.js";
import { openDataFolder } from "../data-folder.js";
import { DatabaseMetaStore } from "./database-meta-store.js";
import { DiskChunkStores } from "./disk-chunk-store.js";

/** Each runs `body` with a folder and a function that gives a platform, after a power cut if asked and possible. */
const machines = {
  simulated: (body) => {
    const simulation = new Simulation(1);
    const host = simulation.host("10.0.0.1");
    let platform;
    const boot = (afterCrash) => {
      if (platform && !afterCrash) return platform;
      host.powerOff();
      platform = host.boot();
      platform.disk.makeDirectory("/data");
      return platform;
    };
    return simulation.clock.run(body("/data", boot));
  },
  real: async (body) => {
    const directory = mkdtempSync(`${tmpdir()}/mfs-store-`);
    const platform = realPlatform();
    try {
      await body(directory, () => platform);
    } finally {
      await platform.close();
      rmSync(directory, { recursive: true });
    }
  },
};

describe.each(Object.entries(machines))("on a %s disk", (_name, machine) => {
  metaStoreContract((test) =>
    machine((directory, boot) =>
      test((afterCrash) => DatabaseMetaStore.open(boot(afterCrash).openDatabase(`${directory}/meta.db`))),
    ),
  );
  chunkStoreContract((test) =>
    machine((directory, boot) =>
      test(async (afterCrash) => {
        const { disk, random } = boot(afterCrash);
        return new DiskChunkStores(disk, random, `${directory}/packs`, 10_000);
      }),
    ),
  );
});

it("leaves no gap in a pack when one of several large appends fails", async () => {
  const simulation = new Simulation(1);
  const host = simulation.host("10.0.0.1");
  const { disk, random } = host.boot();
  const store = new DiskChunkStores(disk, random, "/packs").of(1);
  const parts = [4, 40, 1, 5].map((count) =>
    Array.from({ length: count }, () => packChunk(random.bytes(40_000), false)),
  );
  host.disk.capacityBytes = 1_000_000;
  const results = await simulation.clock.run(Promise.allSettled(parts.map((part) => store.append(part))));
  expect(results.map((result) => result.reason?.code)).toEqual([undefined, "ENOSPC", undefined, undefined]);
  const locations = results.flatMap((result) => result.value ?? []);
  const entries = await store.seal(locations[0].pack);
  expect(entries.map((entry) => entry.location)).toEqual(locations);
  const written = parts.toSpliced(1, 1).flat();
  expect(Buffer.concat(await store.read(locations)).equals(Buffer.concat(written.map(({ data }) => data)))).toBe(true);
});

it("shows nothing more once a flush has failed", async () => {
  let flushes = 0;
  const sync = async () => {
    if (++flushes === 2) throw new Error("bad sector");
  };
  const store = await DatabaseMetaStore.open({ write: () => {}, get: () => Buffer.from("unflushed"), sync });
  await expect(store.commit([["a", Buffer.from("unflushed")]])).rejects.toThrow(/bad sector/);
  await expect(store.get("a")).rejects.toMatchObject({ code: "EIO" });
});

it("keeps the key from other users", () =>
  machines.real(async (directory, boot) => {
    await (await openDataFolder(boot(), directory, { create: true })).close();
    expect(statSync(`${directory}/key`).mode & 0o777).toBe(0o600);
  }));
