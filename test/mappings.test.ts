import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { expect, it } from "vitest";
import { describeMounted, waitFor } from "./support/cluster.js";
import { flock, LOCK_EX, LOCK_UN, map } from "./support/system-calls.js";
import { TwoMounts, textOf, withFile } from "./support/two-mounts.js";

const read = (path: string) => fs.readFileSync(path, "utf8");

describeMounted("the kernel's pages and a lock", () => {
  const mounts = new TwoMounts();
  const { here, there } = mounts;

  async function saveHere(text: string): Promise<void> {
    fs.writeFileSync(here("f"), text);
    await mounts.laptop.sync();
  }

  async function saveThere(text: string): Promise<void> {
    fs.writeFileSync(there("f"), text);
    await mounts.office.sync();
    await waitFor("the colleague's save", () => read(here("f")) === text);
  }

  it("an unlock brings what was written through a mapping to the next holder", async () => {
    await saveHere("........");
    await withFile(here("f"), "r+", async (fd) => {
      const mapped = map(fd, 8);
      flock(fd, LOCK_EX);
      mapped.write(0, "AA");
      flock(fd, LOCK_UN);
      await withFile(there("f"), "r+", (other) => {
        flock(other, LOCK_EX);
        fs.writeSync(other, "BB", 4);
        flock(other, LOCK_UN);
      });
      flock(fd, LOCK_EX);
      expect(mapped.read(0, 8)).toBe("AA..BB..");
      mapped.unmap();
    });
  });

  it("a mapping's unsaved page does not land in a colleague's version", async () => {
    await saveHere("old.....");
    await withFile(here("f"), "r+", async (fd) => {
      const mapped = map(fd, 8);
      mapped.write(4, "AA");
      // To start a program would close a copy of the descriptor, and so write the page back.
      await withFile(there("f"), "r+", (other) => {
        flock(other, LOCK_EX);
        fs.writeSync(other, "the colleague's");
        flock(other, LOCK_UN);
      });
      flock(fd, LOCK_EX);
      mapped.unmap();
    });
    await mounts.laptop.sync();
    await waitFor("the conflict copy", () => fs.readdirSync(there()).length === 2);
    expect(fs.readdirSync(there()).map((name) => read(there(name)))).toEqual(["the colleague's", "old.AA.."]);
  });

  it("a descriptor that a lock has moved sees what a later one writes", async () => {
    await saveHere("00000000");
    await withFile(here("f"), "r+", async (early) => {
      await saveThere("11111111");
      await withFile(here("f"), "r+", (late) => {
        flock(early, LOCK_EX);
        flock(early, LOCK_UN);
        expect(textOf(early)).toBe("11111111");
        fs.writeSync(late, "LL", 0);
        expect(textOf(early)).toBe("LL111111");
      });
    });
  });

  it("sendfile after a lock goes to the new end", async () => {
    await saveHere("short");
    const script = `
import fcntl, os, sys
fd = os.open(sys.argv[1], os.O_RDONLY)
os.read(fd, 1)
with open(sys.argv[2], "w") as other:
    fcntl.flock(other, fcntl.LOCK_EX)
    other.write("x" * 10000)
    other.flush()
fcntl.flock(fd, fcntl.LOCK_SH)
print(os.sendfile(os.open(os.devnull, os.O_WRONLY), fd, 0, 20000))`;
    expect(execFileSync("python3", ["-c", script, here("f"), there("f")], { encoding: "utf8" })).toBe("10000\n");
  });
});
