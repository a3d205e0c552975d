import { expect, it } from "vitest";
import { bytesOf, chunksOf, scenario } from "../../test/server/harness.js";
import { totalSize } from "../chunks/index.js";
import { noise } from "../lab/workloads/contents.js";
import { parseRights } from "../protocol/access.js";
import { ROOT_ID } from "../protocol/ids.js";

const DATA = noise(300_000, 1);
const CHUNKS = chunksOf(DATA);

/** A save by `writer` over a file of its own, of which nothing has been sent or announced. */
async function beginSave(writer, directory = ROOT_ID) {
  const file = await writer.write(directory, "plan", "old");
  const store = writer.store(file, DATA, [file.version], { inline: undefined });
  const [node, version] = [file.id, store.id];
  const unsent = { version, size: DATA.length, mtimeNs: store.mtimeNs, ctimeNs: store.timeNs };
  return {
    store,
    unsent,
    announce: (by = writer, mark = {}) => by.invalidate([{ node, upTo: version, unsent, ...mark }]),
    send: (from = 0, to = CHUNKS.length) =>
      writer.call("put", { node, version, offset: totalSize(CHUNKS.slice(0, from)), pieces: CHUNKS.slice(from, to) }),
    relay: (reader, fields = {}) =>
      reader.call("relay", { node, version, position: 0, length: DATA.length, ...fields }),
  };
}

it(
  "each chunk is relayed once, in the order of arrival, however the spans are cut",
  scenario(async ({ a, b }) => {
    const save = await beginSave(a);
    await save.announce();
    const spans = Array.from({ length: 45 }, (_, index) => save.relay(b, { position: index * 7001, length: 7001 }));
    await save.send(5);
    await save.send(0, 5);
    await spans[0];
    await a.commit([save.store]);
    const replies = await Promise.all(spans);
    const cut = totalSize(CHUNKS.slice(0, 5));
    expect(Buffer.concat(replies.map(bytesOf))).toEqual(Buffer.concat([DATA.subarray(cut), DATA.subarray(0, cut)]));
    expect(replies.findIndex(({ isLast }) => isLast)).toBe(Math.floor(DATA.length / 7001));
  }),
);

it(
  "a relay ends when the upload is given up",
  scenario(async ({ world, a, b }) => {
    const save = await beginSave(a);
    await save.announce();
    const relayed = save.relay(b);
    await save.send(0, 2);
    await world.sleep(1000);
    await a.call("abandon", { version: save.store.id });
    expect(await relayed).toMatchObject({ data: [], isLast: true });
  }),
);

it(
  "only a version that its own writer has announced for that file is relayed",
  scenario(async ({ a, b }) => {
    const save = await beginSave(a);
    await save.send();
    expect((await save.relay(b)).data).toEqual([]);
    await save.announce(a, { unsent: undefined, latest: save.unsent });
    expect((await save.relay(b)).data).toEqual([]);
    const other = await a.write(ROOT_ID, "other", "text");
    await save.announce(a, { node: other.id });
    expect((await save.relay(b, { node: other.id })).data).toEqual([]);
    await save.announce(b).catch(() => undefined);
    expect((await save.relay(await b.connect())).data).toEqual([]);
    await save.announce();
    expect(bytesOf(await save.relay(b))).toEqual(DATA);
  }),
);

it(
  "a relay needs the right to read, also after its wait",
  scenario(async ({ world, b }) => {
    const ann = await (await world.invite("ann", await world.server.invite("ann", { admin: true }))).connect();
    const folder = await ann.makeDirectory(ROOT_ID, "folder");
    const save = await beginSave(ann, folder.id);
    await save.announce();
    const waiting = save.relay(b).catch(({ code }) => code);
    await world.sleep(100);
    const entries = [["ann", parseRights("all"), 0]];
    await ann.call("setAccess", { directories: [folder.id], entries, replace: true, strict: true, recursive: false });
    await save.send();
    expect(await waiting).toBe("EACCES");
    await expect(save.relay(b)).rejects.toMatchObject({ code: "EACCES" });
  }),
);
