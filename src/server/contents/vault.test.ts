import { expect, it, vi } from "vitest";
import { Vault } from "./vault.js";

it("parts that arrive together leave room for small files, and give their claims back", async () => {
  const vault = new Vault(undefined, { space: async () => ({ totalBytes: 1000, freeBytes: 1000 }) });
  vi.spyOn(vault, "receive").mockResolvedValue(undefined);
  const part = () =>
    vault.receivePart([{ data: Buffer.alloc(310) }]).then(
      () => "taken",
      (error) => error.code,
    );
  expect(await Promise.all([part(), part(), part()])).toEqual(["taken", "taken", "ENOSPC"]);
  expect(await part()).toBe("taken");
});
