import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { expect, it } from "vitest";
import { describeMounted, waitFor } from "./support/cluster.js";
import { TwoMounts } from "./support/two-mounts.js";

const names = (count: number) => Array.from({ length: count }, (_, index) => `${index}`.padStart(100, "0"));

describeMounted("a listing that the kernel has kept", () => {
  const mounts = new TwoMounts();
  const { here, there } = mounts;

  it("follows this device's changes and a colleague's, although the directory's time is put back", async () => {
    await mounts.laptop.sync();
    for (const name of ["a", "b", "c"]) {
      const before = fs.readdirSync(there());
      expect(fs.readdirSync(there())).toEqual(before);
      expect(fs.readdirSync(here())).toEqual(before);
      fs.writeFileSync(here(name), name);
      fs.utimesSync(here(), 1, 1);
      expect(fs.readdirSync(here())).toEqual([...before, name]);
      await mounts.laptop.sync();
      await waitFor("the new name", () => fs.readdirSync(there()).includes(name));
    }
  });

  it("shows a colleague's file to a program that rewinds a directory", async () => {
    await mounts.laptop.sync();
    const script = `
import os, sys, time
fd = os.open(sys.argv[1], os.O_RDONLY)
assert os.listdir(fd) == os.listdir(fd) == []
open(sys.argv[2], "w").close()
for _ in range(3000):
    if os.listdir(fd): break
    time.sleep(0.01)
print(*os.listdir(fd))`;
    expect(execFileSync("python3", ["-c", script, there(), here("new")], { encoding: "utf8" })).toBe("new\n");
  });

  it("gives each lasting name once to a reader that outlives it", () => {
    const all = names(700);
    for (const name of all) fs.writeFileSync(here(name), "");
    fs.readdirSync(here());
    const reader = fs.opendirSync(here(), { bufferSize: 1 });
    const seen: string[] = [];
    for (let entry = reader.readSync(); entry; entry = reader.readSync()) {
      seen.push(entry.name);
      fs.unlinkSync(here(entry.name));
      if (seen.length % 100 === 0) expect(fs.readdirSync(here())).toHaveLength(all.length - seen.length);
    }
    reader.closeSync();
    expect(seen).toEqual(all);
  });
});
