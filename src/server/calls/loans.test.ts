import { describe, expect, it } from "vitest";
import { scenario } from "../../../test/server/harness.js";
import { ANSWER_LIMIT_MS, MAX_LOANS_PER_SESSION } from "../../consistency/server/name-loans.js";
import { ROOT_ID } from "../../protocol/ids.js";

const borrow = async (device, directory) => (await device.call("borrowNames", { directory })).lent;

describe("loans of names", () => {
  it(
    "go to one device at a time, until it returns them or its session ends",
    scenario(async ({ a, b }) => {
      expect([await borrow(a, ROOT_ID), await borrow(b, ROOT_ID)]).toEqual([true, false]);
      await b.call("returnNames", { directory: ROOT_ID, invalidations: 0 });
      expect(await borrow(b, ROOT_ID)).toBe(false);
      await a.call("returnNames", { directory: ROOT_ID, invalidations: 0 });
      expect(await borrow(b, ROOT_ID)).toBe(true);
      await b.call("goodbye", { unsent: false });
      expect(await borrow(a, ROOT_ID)).toBe(true);
    }),
  );

  it(
    "are made and returned several at a time, leaving out what cannot be lent",
    scenario(async ({ a, b }) => {
      const made = ["free", "taken"].map((name) => a.mkdir(ROOT_ID, name));
      await a.commit(made);
      const [free, taken] = made.map(({ id }) => id);
      const file = await a.write(ROOT_ID, "file", "text");
      await borrow(b, taken);
      const others = [free, taken, file.id, file.id + 1000];
      expect(await a.call("borrowNames", { directory: ROOT_ID, others })).toMatchObject({
        lent: true,
        alsoLent: [free],
      });
      await a.call("returnNames", { directory: ROOT_ID, others, invalidations: 0 });
      expect([await borrow(b, free), await borrow(a, taken)]).toEqual([true, false]);
    }),
  );

  it(
    "are asked about in one call for a batch, and only for exclusive creates",
    scenario(async ({ a, b }) => {
      await borrow(a, ROOT_ID);
      a.answers.askNames = ({ places }) => ({ invalidations: 0, areTaken: places.map(([, name]) => name === "x") });
      const creates = ["x", "y", "z"].map((name) => b.mkdir(ROOT_ID, name, { exclusive: name !== "z" }));
      expect(await b.outcomes(...creates)).toEqual(["EEXIST", "done", "done"]);
      expect(a.received).toEqual([["askNames", { places: ["x", "y"].map((name) => [ROOT_ID, name]) }]]);
    }),
  );

  it(
    "hold up another device only once, if the borrower is heard but never answers",
    scenario(async ({ world, a, b }) => {
      await borrow(a, ROOT_ID);
      a.answers.askNames = () => new Promise(() => {});
      const claim = (name) => world.timed(() => b.outcomes(b.mkdir(ROOT_ID, name, { exclusive: true })));
      const [[first, firstMs], [second, secondMs]] = [await claim("x"), await claim("y")];
      expect([first, second]).toEqual([["done"], ["done"]]);
      expect([Math.floor(firstMs / 1000), Math.floor(secondMs / 1000)]).toEqual([ANSWER_LIMIT_MS / 1000, 0]);
    }),
  );

  it(
    "are of directories, and limited in number",
    scenario(async ({ a }) => {
      const file = await a.write(ROOT_ID, "file", "text");
      await expect(borrow(a, file.id)).rejects.toMatchObject({ code: "ENOTDIR" });
      const made = Array.from({ length: MAX_LOANS_PER_SESSION }, (_, index) => a.mkdir(ROOT_ID, `d${index}`));
      await a.commit(made);
      expect(await Promise.all(made.map(({ id }) => borrow(a, id)))).not.toContain(false);
      expect(await borrow(a, ROOT_ID)).toBe(false);
    }),
  );
});
