import { describe, expect, it } from "vitest";
import { scenario } from "../../../test/server/harness.js";
import { MOUNTING_USER, S_IFDIR, S_IFLNK } from "../../protocol/attributes.js";
import { ROOT_ID } from "../../protocol/ids.js";
import { createdNode } from "../../protocol/updates.js";

describe("the name space", () => {
  it(
    "starts with an empty root",
    scenario(async ({ a }) => {
      const { directory, entries, partial } = await a.list(ROOT_ID);
      expect(directory.node).toMatchObject({
        mode: S_IFDIR | 0o755,
        uid: MOUNTING_USER,
        links: 2,
        parent: 0,
        name: "",
      });
      expect([entries, partial]).toEqual([[], false]);
    }),
  );

  it(
    "commits what the client predicts, and describes it",
    scenario(async ({ a }) => {
      const before = (await a.grant(ROOT_ID)).node.change;
      const create = a.mkdir(ROOT_ID, "d\xff");
      const reply = await a.commit([create]);
      const nodes = new Map(reply.nodes.map(({ node }) => [node.id, node]));
      expect(nodes.get(create.id)).toEqual({ ...createdNode(create, 1), change: reply.asOf });
      expect(nodes.get(ROOT_ID)).toMatchObject({ links: 3, mtimeNs: create.timeNs, ctimeNs: create.timeNs });
      expect(reply.directories).toContainEqual({ id: ROOT_ID, before, entries: [["d\xff", create.id]] });
      expect(reply.directories).toContainEqual({ id: create.id, before: 0, entries: [] });
    }),
  );

  it(
    "leaves a directory alone when a file in it changes, and keeps the later mtime",
    scenario(async ({ a }) => {
      const file = await a.write(ROOT_ID, "f", "one");
      const root = (await a.grant(ROOT_ID)).node;
      const store = a.store(file, "two", [file.version]);
      await a.commit([a.update("setattr", { node: file.id, mtimeNs: 5n, permissions: 0o600 }), store]);
      expect((await a.grant(file.id)).node).toMatchObject({ mtimeNs: 5n, mode: 0o100600, version: store.id, size: 3 });
      expect((await a.grant(ROOT_ID)).node).toEqual(root);
    }),
  );

  it(
    "keeps a file until its last link goes",
    scenario(async ({ a, b }) => {
      const d = await a.makeDirectory(ROOT_ID, "d");
      const file = await a.write(ROOT_ID, "f", "one");
      await a.commit([a.update("link", { node: file.id, directory: d.id, name: "g" }), a.remove(file, [])]);
      expect((await a.grant(file.id)).node).toMatchObject({ links: 1, parent: d.id, name: "g" });
      expect(await b.outcomes(b.remove(file))).toEqual(["done"]);
      expect(await a.tree()).toEqual({ "d/": "", "d/g": "one" });
      expect((await a.commit([a.remove({ ...file, directory: d.id, name: "g" })])).gone).toEqual([file.id]);
    }),
  );

  it(
    "moves directories, and replaces empty ones",
    scenario(async ({ a }) => {
      const [d, e] = [await a.makeDirectory(ROOT_ID, "d"), await a.makeDirectory(ROOT_ID, "e")];
      const old = await a.makeDirectory(e.id, "old");
      await a.write(d.id, "f", "one");
      expect(await a.outcomes(a.rename(d, e.id, "old", { replaces: { node: old.id, seen: [] } }))).toEqual(["done"]);
      expect(await a.tree()).toEqual({ "e/": "", "e/old/": "", "e/old/f": "one" });
    }),
  );

  it(
    "refuses invalid updates one by one",
    scenario(async ({ a, b }) => {
      const d = await a.makeDirectory(ROOT_ID, "d");
      const file = await a.write(ROOT_ID, "f", "one");
      const xattr = (name) => a.update("setattr", { node: file.id, xattr: { name, value: Buffer.alloc(60_000) } });
      const cases = [
        [a.create(file.id, "x"), "ENOTDIR"],
        [a.create(ROOT_ID, "x", { mode: S_IFLNK | 0o777 }), "EINVAL"],
        [a.update("link", { node: d.id, directory: ROOT_ID, name: "x" }), "EPERM"],
        [a.store(d, "x"), "EISDIR"],
        [a.store({ ...file, id: b.nextId() }, "x"), "ESTALE"],
        [a.remove({ id: ROOT_ID, directory: ROOT_ID, name: "x" }), "EBUSY"],
        [a.rename(d, ROOT_ID, "f", { replaces: { node: file.id, seen: [file.version] } }), "ENOTDIR"],
        [a.rename(file, ROOT_ID, "d", { replaces: { node: d.id, seen: [] } }), "EISDIR"],
        [b.create(ROOT_ID, "x"), "EPERM"],
        [xattr("user.a"), "done"],
        [xattr("user.b"), "E2BIG"],
        [a.create(ROOT_ID, "last"), "done"],
      ];
      expect(await a.outcomes(...cases.map(([update]) => update))).toEqual(cases.map(([, outcome]) => outcome));
      expect(await a.tree()).toEqual({ "d/": "", f: "one", last: "(none)" });
      await expect(a.list(file.id)).rejects.toMatchObject({ code: "ENOTDIR" });
      await expect(a.list(a.nextId())).rejects.toMatchObject({ code: "ESTALE" });
    }),
  );

  it(
    "handles batches in the order of `after`",
    scenario(async ({ world, a }) => {
      const d = a.mkdir(ROOT_ID, "d");
      const second = a.commit([a.create(d.id, "f")], { batch: 2, after: [1] });
      await world.sleep(500);
      await Promise.all([a.commit([d], { batch: 1 }), second]);
      expect(await a.tree()).toEqual({ "d/": "", "d/f": "(none)" });
      await expect(a.commit([a.create(d.id, "g")], { batch: 3, after: [3] })).rejects.toMatchObject({ code: "EINVAL" });
    }),
  );

  it(
    "takes an empty batch, which releases those that wait for it",
    scenario(async ({ world, a }) => {
      const second = a.commit([a.mkdir(ROOT_ID, "d")], { batch: 2, after: [1] });
      await world.sleep(500);
      expect(await a.tree()).toEqual({});
      expect((await a.commit([], { batch: 1 })).outcomes).toEqual([]);
      await second;
      expect(await a.tree()).toEqual({ "d/": "" });
    }),
  );
});

describe("listings", () => {
  const pages = async (device, fields) => {
    const all = [await device.list(ROOT_ID, fields)];
    while (all.at(-1).cursor) all.push(await device.list(ROOT_ID, { ...fields, cursor: all.at(-1).cursor }));
    return all;
  };

  it(
    "come in pages, in the order of bytes",
    scenario(async ({ a }) => {
      const names = ["B", "a", "a\x01", "aa", "z", "\x80", "\xff"];
      await a.commit(names.toReversed().map((name) => a.create(ROOT_ID, name)));
      const all = await pages(a, { limit: 3 });
      expect(all.map((page) => page.nodes.length)).toEqual([3, 3, 1]);
      expect(all.flatMap((page) => page.entries.map(([name]) => name))).toEqual(names);
    }),
  );

  it(
    "answer a lookup with one name, or all of a small directory",
    scenario(async ({ a }) => {
      const [f, g] = [await a.write(ROOT_ID, "f", "1"), await a.write(ROOT_ID, "g", "2")];
      const lookup = (name, listUpTo) => a.call("lookup", { directory: ROOT_ID, name, listUpTo });
      expect(await lookup("f", 1)).toMatchObject({ partial: true, entries: [["f", f.id]] });
      expect(await lookup("x", 1)).toMatchObject({ partial: true, entries: [["x", 0]], nodes: [] });
      expect(await lookup("x", 2)).toMatchObject({
        partial: false,
        entries: [
          ["f", f.id],
          ["g", g.id],
        ],
      });
    }),
  );

  it(
    "give only what has changed, until that history is gone",
    scenario(async ({ a }) => {
      const [f, g] = [await a.write(ROOT_ID, "f", "1"), await a.write(ROOT_ID, "g", "2")];
      await a.write(ROOT_ID, "same", "3");
      const since = (await a.list(ROOT_ID)).asOf;
      await a.commit([a.remove(f), a.rename(g, ROOT_ID, "e")]);
      const changes = await pages(a, { since, limit: 2 });
      expect(changes.map((page) => page.partial)).toEqual([true, true]);
      expect(changes.flatMap((page) => page.entries)).toEqual([
        ["e", g.id],
        ["f", 0],
        ["g", 0],
      ]);

      for (let round = 0; round < 2; round++) {
        const creates = Array.from({ length: 400 }, (_, index) => a.create(ROOT_ID, `t${index}`));
        await a.commit([...creates, ...creates.map((create) => a.remove(create))]);
      }
      const whole = await a.list(ROOT_ID, { since });
      expect([whole.partial, whole.entries.map(([name]) => name)]).toEqual([false, ["e", "same"]]);
      await expect(a.list(ROOT_ID, { since, cursor: changes[0].cursor })).rejects.toMatchObject({ code: "EAGAIN" });
    }),
  );

  it(
    "revalidate many nodes at once",
    scenario(async ({ a, b }) => {
      const files = [];
      for (const name of "pqrs") files.push(await a.write(ROOT_ID, name, name));
      const changes = [];
      for (const file of files) changes.push((await a.grant(file.id)).node.change);
      await b.grant(files[1].id);
      await a.commit([a.remove(files[2]), a.store(files[3], "new", [files[3].version])]);
      const steps = (values) => values.map((value, index) => value - (values[index - 1] ?? 0));
      const reply = await a.call("validate", {
        idSteps: steps(files.map((file) => file.id)),
        changeSteps: steps(changes),
      });
      expect([reply.states, reply.nodes.map(({ node }) => node.size)]).toEqual(["usgn", [3]]);
    }),
  );
});
