import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { expect, it } from "vitest";
import { describeMounted } from "./support/cluster.js";
import { TwoMounts } from "./support/two-mounts.js";

/** Copies 48 MB in while a shared mapping changes what has just been written, and counts the megabytes left in memory. */
const SCRIPT = `
import ctypes, mmap, os, random, sys, time
MB = 2 ** 20
data = bytearray(random.Random(1).randbytes(48 * MB))
fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
os.ftruncate(fd, len(data))
mapped = mmap.mmap(fd, len(data))
for at in range(0, len(data), MB):
    os.write(fd, data[at:at + MB])
    for place in (at + 100, max(0, at - 6 * MB) + 200):
        mapped[place:place + 4] = data[place:place + 4] = b"mine"
def resident():
    pages = ctypes.create_string_buffer(len(data) // mmap.PAGESIZE)
    start = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(mapped)))
    assert ctypes.CDLL(None).mincore(start, ctypes.c_size_t(len(data)), pages) == 0
    return sum(page & 1 for page in pages.raw) * mmap.PAGESIZE // MB
for _ in range(3000):
    if resident() < 48: break
    time.sleep(0.01)
print(resident())
assert mapped[:] == data
mapped.flush()
open(sys.argv[2], "wb").write(data)`;

describeMounted("a large file that is copied in", () => {
  const mounts = new TwoMounts();

  it("leaves the mount's pages, and loses nothing that a shared mapping wrote meanwhile", async () => {
    const expected = `${mounts.cluster.root}/expected`;
    const resident = execFileSync("python3", ["-c", SCRIPT, mounts.here("large"), expected], { encoding: "utf8" });
    expect(Number(resident)).toBeLessThan(48);
    await mounts.laptop.sync();
    expect(fs.readFileSync(mounts.there("large")).equals(fs.readFileSync(expected))).toBe(true);
  });

  it("is checksummed by the fast library in the bundled command, on both sides", async () => {
    fs.writeFileSync(mounts.here("large"), randomBytes(2 ** 20));
    await mounts.laptop.sync();
    for (const { pid } of [mounts.laptop.program, mounts.cluster.server])
      expect(fs.readFileSync(`/proc/${pid}/maps`, "utf8")).toMatch(/crc32.*\.node/);
  });
});
