import { readdirSync, renameSync, writeFileSync } from "node:fs";
import { describe, expect, it, vi } from "vitest";
import { chunkStoreContract } from "../../../test/server/store-contracts.js";
import { temporaryFolder } from "../../../test/support/services.js";
import { packChunk } from "../../chunks/index.js";
import { realPlatform } from "../../platform/real/platform.js";
import { systemError } from "../../platform/system-error.js";
import { UnavailableError } from "./errors.js";
import { openChunkStores, openMetaStore } from "./open.js";

const platform = realPlatform();
const openChunks = (_platform, location) => openChunkStores(platform, location, {});

it.each([
  [openMetaStore, "postgres://ann:horse@127.0.0.1/db", /PGPASSWORD/],
  [openMetaStore, "postgres://ann:12/horse@127.0.0.1/db", /PGPASSWORD/],
  [openMetaStore, "postgres://127.0.0.1/db?user=a?b&pass%77ord=horse", /PGPASSWORD/],
  [openMetaStore, "host=127.0.0.1 password=horse", /write postgres:/],
  [openMetaStore, "postgres://127.0.0.1:horse/db", /write postgres:/],
  [openChunks, "s3://ann:horse@bucket/x", /AWS_SECRET_ACCESS_KEY/],
  [openChunks, "s3://bucket/x?secret=horse", /write s3:/],
  [openChunks, "s3://bucket/../horse", /write s3:/],
  [openChunks, "s3:/horse", /write s3:/],
  [openChunks, "gs://horse", /give s3:/],
])("refuses a bad URL without repeating it (%#)", async (open, url, advice) => {
  const error = await open(platform, url).catch((each) => each);
  expect(error).toMatchObject({ name: "SetupError", message: expect.stringMatching(advice) });
  expect(error.message).not.toMatch(/horse|\n/);
});

describe("on a shared folder", () => {
  const chunk = packChunk(Buffer.from("contents"), false);

  chunkStoreContract((test) => {
    const folder = temporaryFolder();
    return test(() => openChunkStores(platform, folder));
  });

  it("refuses a path that cannot be a folder", async () => {
    const file = `${temporaryFolder()}/file`;
    writeFileSync(file, "");
    await expect(openChunkStores(platform, file)).rejects.toThrow(/cannot keep chunks in.*check that folder/);
  });

  it("takes a lost mount for an outage, and writes nothing in its place", async () => {
    const top = temporaryFolder();
    const store = (await openChunkStores(platform, `${top}/share`)).of(2);
    const locations = await store.append([chunk]);
    renameSync(`${top}/share`, `${top}/away`);
    const calls = [store.read(locations), store.append([chunk]), store.list(), store.space()];
    await Promise.all(calls.map((call) => expect(call).rejects.toThrow(UnavailableError)));
    expect(readdirSync(top)).toEqual(["away"]);
    renameSync(`${top}/away`, `${top}/share`);
    expect(await store.read(locations)).toEqual([chunk.data]);
  });

  it("takes a time-out of the file system for an outage, and a bad sector for none", async () => {
    const store = (await openChunkStores(platform, temporaryFolder())).of(1);
    const failWith = (code) => {
      vi.spyOn(platform.disk, "sync").mockRejectedValueOnce(systemError(code, code));
      return store.append([chunk]);
    };
    await expect(failWith("ETIMEDOUT")).rejects.toThrow(UnavailableError);
    await expect(failWith("EIO")).rejects.toMatchObject({ code: "EIO" });
    expect(await store.read(await store.append([chunk]))).toEqual([chunk.data]);
  });

  it("holds no descriptor for an idle volume", async () => {
    const stores = await openChunkStores(platform, temporaryFolder());
    const before = readdirSync("/proc/self/fd").length;
    for (let volume = 1; volume <= 40; volume++) {
      const store = stores.of(volume);
      expect(await store.read(await store.append([chunk]))).toEqual([chunk.data]);
    }
    expect(readdirSync("/proc/self/fd").length).toBeLessThan(before + 10);
  });

  it("puts elsewhere the chunks whose pack another process seals during their flush", async () => {
    const stores = await openChunkStores(platform, temporaryFolder());
    const store = stores.of(1);
    const [{ pack }] = await store.append([chunk]);
    const [[late]] = await Promise.all([store.append([chunk]), stores.of(1).seal(pack)]);
    expect(late.pack).not.toBe(pack);
  });
});
