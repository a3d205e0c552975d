import { describe, expect, it } from "vitest";
import { scenario } from "../../../test/server/harness.js";
import { S_IFLNK } from "../../protocol/attributes.js";
import { ROOT_ID } from "../../protocol/ids.js";
import { nameFromText, nameToText } from "../../protocol/names.js";
import { conflictName } from "./conflict-name.js";

const over = (file, seen = [file.version]) => ({ replaces: { node: file.id, seen } });

describe("conflict names", () => {
  it("keep the extension, and are numbered after the first", () => {
    expect(conflictName("plan.dwg", "laptop", 86_400n * 10n ** 9n, 1)).toBe("plan.conflict-laptop-19700102-000000.dwg");
    expect(conflictName(".profile", "laptop", 0n, 2)).toBe(".profile.conflict-laptop-19700101-000000-2");
  });

  it("fit, without splitting a character", () => {
    for (const prefix of ["", "x", "xx", "xxx"]) {
      const name = conflictName(nameFromText(`${prefix}${"😀".repeat(62)}.dwg`), "laptop", -(2n ** 63n), 1);
      expect(name.length).toBeLessThanOrEqual(255);
      expect(nameToText(name)).toMatch(/^x*😀+\.conflict-laptop-.*\.dwg$/u);
    }
  });
});

describe("two edits", () => {
  it(
    "keep both, and later stores continue on the copy",
    scenario(async ({ a, b }) => {
      const file = await a.write(ROOT_ID, "plan.dwg", "base");
      await a.commit([a.store(file, "from a", [file.version])]);
      const first = b.store(file, "b1", [file.version]);
      const second = b.store(file, "b2", [file.version, first.id]);
      const third = b.store(file, "b3", [second.id]);
      const { outcomes } = await b.commit([first, second, third]);
      expect(outcomes).toEqual(Array(3).fill({ kind: "conflict", node: first.id }));
      expect(await a.tree()).toEqual({ "plan.dwg": "from a", "plan.conflict-b.dwg": "b3 [edit/edit]" });

      const { conflicts } = await a.call("conflicts", { after: 0 });
      expect(conflicts).toMatchObject([{ path: conflicts[0].node.name, node: { conflict: { wanted: "plan.dwg" } } }]);
      await a.commit([a.update("setattr", { node: first.id, settled: true })]);
      expect(await a.call("conflicts", { after: 0 })).toEqual({ conflicts: [] });
    }),
  );

  it(
    "are no conflict if equal, and either version then counts as seen",
    scenario(async ({ a, b }) => {
      const file = await a.write(ROOT_ID, "f", "base");
      const ours = a.store(file, "same", [file.version]);
      await a.commit([ours]);
      expect(await b.outcomes(b.store(file, "same", [file.version]))).toEqual(["done"]);
      expect(await a.outcomes(a.store(file, "next", [ours.id]))).toEqual(["done"]);
      expect(await a.tree()).toEqual({ f: "next" });
    }),
  );

  it(
    "of one device leave the later, in whichever order they come",
    scenario(async ({ a }) => {
      const file = await a.write(ROOT_ID, "f", "base");
      const early = a.store(file, "early", [file.version]);
      expect(await a.outcomes(a.store(file, "late", [file.version, early.id]), early)).toEqual(["done", "done"]);
      expect(await a.tree()).toEqual({ f: "late" });
    }),
  );
});

describe("an edit and a delete", () => {
  it(
    "keep the file if the delete comes second",
    scenario(async ({ a, b }) => {
      const file = await a.write(ROOT_ID, "f", "base");
      await a.commit([a.store(file, "edited", [file.version])]);
      expect(await b.outcomes(b.remove(file))).toEqual(["conflict"]);
      expect(await a.tree()).toEqual({ f: "edited [edit/delete]" });
    }),
  );

  it(
    "bring the file back, with its directories, if the edit comes second",
    scenario(async ({ a, b }) => {
      const d = await a.makeDirectory(ROOT_ID, "d");
      const e = await a.makeDirectory(d.id, "e");
      const file = await a.write(e.id, "f", "base");
      await a.commit([a.remove(file), a.remove(e), a.remove(d)]);
      await a.write(ROOT_ID, "d", "in the way");
      expect((await b.commit([b.store(file, "edited", [file.version])])).outcomes).toEqual([
        { kind: "conflict", node: file.id },
      ]);
      expect(await a.tree()).toEqual({
        d: "in the way",
        "d.conflict-b/": "[delete/fill]",
        "d.conflict-b/e/": "[delete/fill]",
        "d.conflict-b/e/f": "edited [edit/delete]",
      });
    }),
  );

  it(
    "leave nothing to do for other updates to what is gone",
    scenario(async ({ a, b }) => {
      const [file, other] = [await a.write(ROOT_ID, "f", "1"), await a.write(ROOT_ID, "g", "2")];
      await a.commit([a.remove(file)]);
      const link = b.update("link", { node: file.id, directory: ROOT_ID, name: "h" });
      const updates = [
        b.update("setattr", { node: file.id, uid: 5 }),
        link,
        b.rename(file, ROOT_ID, "g", over(other)),
        b.remove(file),
      ];
      expect(await b.outcomes(...updates)).toEqual(Array(4).fill("done"));
      expect(await a.tree()).toEqual({ g: "2" });
    }),
  );
});

describe("two creates", () => {
  it(
    "keep both, and the loser goes on using the name that it believes",
    scenario(async ({ a, b }) => {
      await a.write(ROOT_ID, "f", "from a");
      const file = b.create(ROOT_ID, "f");
      expect(await b.outcomes(file, b.store(file, "from b"))).toEqual(["conflict", "done"]);
      expect(await a.tree()).toEqual({ f: "from a", "f.conflict-b": "from b [create/create]" });
      expect(await b.outcomes(b.rename(file, ROOT_ID, "g"))).toEqual(["done"]);
      expect(await a.tree()).toEqual({ f: "from a", g: "from b" });
    }),
  );

  it(
    "have one winner if exclusive",
    scenario(async ({ a, b }) => {
      const replies = await Promise.all(
        [a, b].map((device) => device.commit([device.create(ROOT_ID, "lock", { exclusive: true })])),
      );
      expect(replies.map(({ outcomes }) => outcomes[0].code ?? "won").sort()).toEqual(["EEXIST", "won"]);
      expect(replies[0].directories[0].entries).toEqual(replies[1].directories[0].entries);
    }),
  );

  it(
    "merge directories, equal links and equal files",
    scenario(async ({ a, b }) => {
      const symlink = { mode: S_IFLNK | 0o777, target: "there" };
      const ours = await a.makeDirectory(ROOT_ID, "d");
      await a.write(ours.id, "f", "same");
      await a.commit([a.create(ours.id, "l", symlink)]);
      const d = b.mkdir(ROOT_ID, "d");
      const file = b.create(d.id, "f");
      const store = b.store(file, "same");
      const reply = await b.commit([d, b.create(d.id, "l", symlink), file, store]);
      expect(reply.outcomes.map((outcome) => outcome.kind)).toEqual(["merged", "merged", "conflict", "merged"]);
      expect(reply.gone).toEqual(expect.arrayContaining([d.id, file.id]));
      expect(await b.outcomes(b.store(file, "later", [store.id]))).toEqual(["done"]);
      expect(await a.tree()).toEqual({ "d/": "", "d/f": "later", "d/l": "there" });
    }),
  );

  it(
    "move a file without contents aside, and merge when the last contents arrive",
    scenario(async ({ a, b }) => {
      const [ours, theirs] = [a.create(ROOT_ID, "f"), b.create(ROOT_ID, "f")];
      await a.commit([ours]);
      await b.commit([theirs]);
      await a.commit([a.store(ours, "same")]);
      expect(await a.tree()).toEqual({ f: "(none)", "f.conflict-a": "same [create/create]" });
      expect(await b.outcomes(b.store(theirs, "same"))).toEqual(["done"]);
      expect(await a.tree()).toEqual({ f: "same" });
    }),
  );

  it(
    "drop a device's own file without contents",
    scenario(async ({ a }) => {
      expect(await a.outcomes(a.create(ROOT_ID, "f"), a.create(ROOT_ID, "f"))).toEqual(["done", "done"]);
      expect(await a.tree()).toEqual({ f: "(none)" });
    }),
  );

  it(
    "merge a file that was put in place by a link and an unlink",
    scenario(async ({ a, b }) => {
      await a.write(ROOT_ID, "object", "same");
      const draft = await b.write(ROOT_ID, "tmp", "same");
      const link = b.update("link", { node: draft.id, directory: ROOT_ID, name: "object" });
      expect(await b.outcomes(link, b.remove(draft))).toEqual(["conflict", "merged"]);
      expect(await a.tree()).toEqual({ object: "same" });
    }),
  );
});

describe("directories and moves", () => {
  it(
    "keep a directory that another has filled, though not for files without contents",
    scenario(async ({ a, b }) => {
      const [d, e] = [await a.makeDirectory(ROOT_ID, "d"), await a.makeDirectory(ROOT_ID, "e")];
      await b.write(d.id, "f", "new");
      await b.commit([b.create(e.id, "pending")]);
      expect(await a.outcomes(a.remove(d), a.remove(e))).toEqual(["conflict", "done"]);
      expect(await a.tree()).toEqual({ "d/": "[delete/fill]", "d/f": "new" });
    }),
  );

  it(
    "fall back to the root for a directory that never was",
    scenario(async ({ a }) => {
      expect(await a.outcomes(a.create(a.nextId(), "f"))).toEqual(["conflict"]);
      expect(await a.tree()).toEqual({ f: "(none) [delete/fill]" });
    }),
  );

  it(
    "let the first of two renames win",
    scenario(async ({ a, b }) => {
      const file = await a.write(ROOT_ID, "f", "1");
      await a.commit([a.rename(file, ROOT_ID, "g")]);
      expect(await b.outcomes(b.rename(file, ROOT_ID, "g"), b.rename(file, ROOT_ID, "h"))).toEqual([
        "done",
        "conflict",
      ]);
      expect(await a.tree()).toEqual({ g: "1 [rename/rename]" });
      expect(await b.outcomes(b.remove(file))).toEqual(["conflict"]);
      await a.commit([a.rename({ ...file, name: "g" }, ROOT_ID, "i")]);
      expect(await a.tree()).toEqual({ i: "1" });
    }),
  );

  it(
    "skip a move that would form a cycle",
    scenario(async ({ a, b }) => {
      const [d, e] = [await a.makeDirectory(ROOT_ID, "d"), await a.makeDirectory(ROOT_ID, "e")];
      await a.commit([a.rename(d, e.id, "d")]);
      expect(await b.outcomes(b.rename(e, d.id, "e"))).toEqual(["conflict"]);
      expect(await a.tree()).toEqual({ "e/": "[cycle]", "e/d/": "" });
    }),
  );
});

describe("a save by rename", () => {
  /** Commits the names of a save, and returns its store. */
  const save = async (device, target, contents, seen) => {
    const draft = device.create(ROOT_ID, "draft");
    const store = device.store({ ...draft, name: "f" }, contents);
    const [, outcome] = await device.outcomes(
      draft,
      device.rename(draft, ROOT_ID, "f", { ...over(target, seen), awaits: store.id }),
    );
    return { id: draft.id, version: store.id, store, outcome };
  };

  it(
    "shows the old contents until the new arrive, through several saves",
    scenario(async ({ a, b }) => {
      const old = await a.write(ROOT_ID, "f", "old");
      const first = await save(a, old, "first");
      const second = await save(a, first, "second");
      expect([first.outcome, second.outcome, await b.tree()]).toEqual(["done", "done", { f: "old" }]);
      expect(String(await b.read(second.id, old.version))).toBe("old");
      expect(await a.outcomes(second.store)).toEqual(["done"]);
      expect(await b.tree()).toEqual({ f: "second" });
    }),
  );

  it(
    "is not ended by a store from before the one that it awaits",
    scenario(async ({ a, b }) => {
      const old = await a.write(ROOT_ID, "f", "old");
      const draft = a.create(ROOT_ID, "draft");
      const early = a.store(draft, "half");
      const late = a.store(draft, "whole", [0, early.id]);
      await a.commit([draft, a.rename(draft, ROOT_ID, "f", { ...over(old), awaits: late.id }), early]);
      expect(await b.tree()).toEqual({ f: "old" });
      await a.commit([late]);
      expect(await b.tree()).toEqual({ f: "whole" });
    }),
  );

  it(
    "does not lose another's edit of the source behind the stand-in",
    scenario(async ({ a, b }) => {
      const [old, source] = [await a.write(ROOT_ID, "f", "old"), await a.write(ROOT_ID, "g", "base")];
      await b.commit([b.store(source, "from b", [source.version])]);
      const store = a.store(source, "from a", [source.version]);
      expect(await a.outcomes(a.rename(source, ROOT_ID, "f", { ...over(old), awaits: store.id }), store)).toEqual([
        "done",
        "conflict",
      ]);
      expect(await a.tree()).toEqual({ f: "from b", "f.conflict-a": "from a [edit/edit]" });
    }),
  );

  it(
    "shows that edit again when the awaited contents are given up",
    scenario(async ({ a, b }) => {
      const [old, source] = [await a.write(ROOT_ID, "f", "old"), await a.write(ROOT_ID, "g", "base")];
      await b.commit([b.store(source, "from b", [source.version])]);
      const dropped = a.store(source, "from a", [source.version]);
      await a.commit([a.rename(source, ROOT_ID, "f", { ...over(old), awaits: dropped.id })]);
      await a.commit([a.remove({ ...source, name: "f" }, [source.version])]);
      expect(await a.tree()).toEqual({ f: "from b [edit/delete]" });
    }),
  );

  it(
    "over an unseen edit makes one copy, which later saves replace",
    scenario(async ({ a, b }) => {
      const old = await a.write(ROOT_ID, "f", "old");
      await a.commit([a.store(old, "from a", [old.version])]);
      const first = await save(b, old, "first");
      await b.commit([first.store]);
      const second = await save(b, first, "second");
      expect(await a.tree()).toEqual({ f: "from a", "f.conflict-b": "first [edit/edit]" });
      await b.commit([second.store]);
      expect(await a.tree()).toEqual({ f: "from a", "f.conflict-b": "second [edit/edit]" });
      const third = await save(b, second, "from a");
      expect(await b.outcomes(third.store)).toEqual(["merged"]);
      expect(await a.tree()).toEqual({ f: "from a" });
    }),
  );
});
