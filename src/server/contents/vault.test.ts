import { expect, it, vi } from "vitest";
import { Vault } from "./vault.js";

it("parts that arrive together, in any volumes, leave room for small files, and give their claims back", async () => {
  const [store, incoming] = [{ space: async () => ({ totalBytes: 1000, freeBytes: 1000 }) }, { bytes: 0 }];
  const inNewVolume = () => {
    const vault = new Vault(undefined, store, undefined, undefined, incoming);
    vi.spyOn(vault, "receive").mockResolvedValue(undefined);
    return vault;
  };
  const part = () =>
    inNewVolume()
      .receivePart([{ data: Buffer.alloc(310) }])
      .then(
        () => "taken",
        (error) => error.code,
      );
  expect(await Promise.all([part(), part(), part()])).toEqual(["taken", "taken", "ENOSPC"]);
  expect(await part()).toBe("taken");
});
