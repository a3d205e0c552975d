import { afterEach, describe, expect, it, vi } from "vitest";
import { checkTools } from "./iproute.js";

// Stands for a machine without iproute2.
vi.mock("execa", async (original) => {
  const real = await original<typeof import("execa")>();
  return { ...real, execa: (tool: string) => real.execa(`/nonexistent/${tool}`) };
});

describe("the check for tc", () => {
  afterEach(() => void vi.restoreAllMocks());

  it("asks for root", async () => {
    vi.spyOn(process, "geteuid").mockReturnValue(1000);
    await expect(checkTools()).rejects.toThrow(/needs root; run it with sudo/);
  });

  it("names the missing package", async () => {
    vi.spyOn(process, "geteuid").mockReturnValue(0);
    await expect(checkTools()).rejects.toThrow('"ip" is not installed; install the package iproute2');
  });
});
