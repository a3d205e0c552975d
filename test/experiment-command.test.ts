import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { Cluster, describeMounted } from "./support/cluster.js";

test("simulated cells run in workers, and give JSON and a page", async () => {
  const cluster = Cluster.forTest();
  const narrowing = "--scale 0.02 --duplex half --configurations modal,modeless --jobs 2".split(" ");
  const { code, stdout } = await cluster.mfs(
    "experiment",
    "modeless",
    "--simulate",
    ...narrowing,
    "--json",
    "--report",
    "r.html",
  );
  expect(code).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({
    experiment: "modeless",
    kind: "simulated",
    cells: ["modal", "modeless"].map((configuration) => ({ configuration, duplex: "half" })),
  });
  expect(readFileSync(`${cluster.root}/r.html`, "utf8")).toContain("true bandwidth");
});

test.each([
  ["priorities --rates 8", /--rates.* from 16 to 102400 KB\/s/],
  ["andrew --clients 1,101", /--clients.* from 1 to 100/],
  ["ntfs --cases mostly", /ntfs has no "mostly"; choose among mostly-reads, /],
  ["prefetch --readers 2", /--readers does not apply to prefetch/],
  ["modeless --tc", /one process; leave out --tc/],
  ["collab --reader-link fast", /--reader-link: bad link/],
])("experiment %s is refused in one line", async (line, cause) => {
  const { code, stdout, stderr } = await Cluster.forTest().mfs("experiment", ...line.split(" "));
  expect([code === 0, stdout, stderr.split("\n").length]).toEqual([false, "", 2]);
  expect(stderr).toMatch(cause);
});

describeMounted("an experiment on real mounts", () => {
  test("runs the Andrew benchmark on two clients, and says first how long it will take", async () => {
    const narrowing = "--clients 2 --rates 1MB/s --duplex full --configurations paper --scale 0.1".split(" ");
    const { code, stdout, stderr } = await Cluster.forTest().mfs("experiment", "andrew", ...narrowing, "--json");
    expect(stderr).toMatch(/^mfs: running 1 cell in real time, which will take about \d+ s/);
    expect(code).toBe(0);
    const { kind, cells } = JSON.parse(stdout);
    expect([kind, cells.length, cells[0].clients]).toEqual(["mounted", 1, 2]);
    expect(Object.keys(cells[0].phaseSeconds)).toEqual(["MakeDir", "Copy", "ScanDir", "ReadAll", "Make"]);
    expect(cells[0].calls).toBeGreaterThan(7);
  });
});
