import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { parseConfig } from "../src/cachemgr/config.js";
import type { Call } from "../src/lab/traces/event.js";
import { LEVELS } from "../src/protocol/priorities.js";
import { Cluster, describeMounted, MFS, waitFor } from "./support/cluster.js";
import { traceFile } from "./support/traces.js";

/** Each second, one process saves a large file, and another reads small ones. */
function contention(): Call[] {
  return [0, 1].flatMap((round): Call[] => {
    const [writer, reader] = [
      { process: "writer", handle: 1, timeMs: round * 1000 },
      { process: "reader", handle: 2, timeMs: round * 1000 + 100 },
    ];
    return [
      { op: "open", path: `out${round}`, create: "new", ...writer },
      { op: "write", offset: 0, length: 50_000, ...writer },
      { op: "close", ...writer },
      { op: "open", path: `in${round}/file`, ...reader },
      { op: "read", offset: 0, length: 4000, ...reader },
      { op: "close", ...reader },
    ];
  });
}

describe("mfs replay", () => {
  test("--on leaves alone what the folder holds, and what its links lead to", async () => {
    const cluster = Cluster.forTest();
    const [target, elsewhere] = [`${cluster.root}/target`, `${cluster.root}/elsewhere`];
    for (const folder of [target, elsewhere]) {
      mkdirSync(folder);
      writeFileSync(`${folder}/notes`, "mine");
    }
    symlinkSync(elsewhere, `${target}/link`);
    const load = ["notes", "link\\notes", "..\\elsewhere\\notes"].flatMap((path) => [
      `NTCreateX "\\${path}" 0x40 0x5 1`,
      "WriteX 1 0 9 9",
      "Close 1",
    ]);
    const trace = traceFile([...load, 'Deltree "\\link"', ""].join(" NT_STATUS_OK\n"));
    const result = JSON.parse(await cluster.succeed("replay", trace, "--on", target, "--json"));
    expect(result).toMatchObject({ operations: 10, mismatches: 0, bytesRead: 0, bytesWritten: 27, hitRate: null });
    expect(readdirSync(target)).toEqual(["link", "notes"]);
    expect([target, elsewhere].map((folder) => readFileSync(`${folder}/notes`, "utf8"))).toEqual(["mine", "mine"]);

    const waiting = cluster.start([
      ...MFS,
      "replay",
      traceFile([0, 3_600_000].map((timeMs) => ({ op: "stat", path: "a", timeMs }))),
      "--on",
      target,
    ]);
    await waitFor("its folder", () => readdirSync(target).length === 3);
    expect(await waiting.kill("SIGINT")).toMatchObject({ code: 130 });
    expect(readdirSync(target)).toEqual(["link", "notes"]);
  });

  test("refuses at once what it cannot do, or should not", async () => {
    const cluster = Cluster.forTest();
    const trace = traceFile([{ op: "open", path: "disk.img", handle: 1, size: 2 ** 40 }]);
    const refusal = async (...options: string[]) => (await cluster.mfs("replay", trace, ...options)).stderr;
    expect(await refusal("--simulate")).toMatch(/^mfs: the trace's files need 1 TB.*--max-file-size 4MB\n$/);
    expect(await refusal("--simulate", "--report", trace)).toMatch(/is the trace itself/);
    expect(await refusal("--on", ".", "--link", "3g")).toMatch(/cannot be used with/);
  });
});

test("mfs tune turns an upside-down table round, and writes settings that --config takes", async () => {
  const cluster = Cluster.forTest();
  const [start, out, page] = ["start.toml", "out.toml", "page.html"].map((name) => `${cluster.root}/${name}`) as [
    string,
    string,
    string,
  ];
  writeFileSync(start, `prefetch = "off"\n[priorities]\norder = ${JSON.stringify(LEVELS.toReversed())}\n`);
  const options = ["--link", "64KB/s,20ms", "--config", start, "--out", out, "--report", page, "--objective", "read"];
  const tuning = JSON.parse(
    await cluster.succeed("tune", traceFile(contention()), ...options, "--budget", "1h", "--json"),
  );
  expect(tuning.start.score).toBeGreaterThan(1.5 * tuning.default.score);
  expect(tuning.found.score).toBeLessThanOrEqual(1.02 * tuning.default.score);
  expect(parseConfig(readFileSync(out), out)).toMatchObject({
    prefetch: "off",
    priorities: tuning[tuning.chosen].table,
  });
  expect(readFileSync(page, "utf8")).toContain("Priority tuning");
});

describeMounted("mfs mount --record", () => {
  test("writes a trace that replays without a mismatch, on a mount too", async () => {
    const cluster = await Cluster.serving();
    const trace = `${cluster.root}/work.jsonl.gz`;
    const laptop = await cluster.mount("laptop", "--record", trace);
    await cluster.shell(
      `mkdir d; head -c 300000 /dev/urandom > d/a; echo x >> d/a; cp d/a d/b; ln d/b c; ln -s d l; truncate -s 5 c
       mv d e; cat e/* > all; ls -lR; sed -i s/x/y/ all; touch all; exec 3< all; rm all; cat <&3 | wc; rm -r e`,
      laptop.path,
    );
    await laptop.unmount();
    const result = JSON.parse(await cluster.succeed("replay", trace, "--time-scale", "0", "--json"));
    expect(result.firstMismatches).toEqual([]);
    expect(result.bytesWritten).toBeGreaterThan(1_200_000);
    expect(result.bytesRead).toBeGreaterThan(0);
  });

  test("refuses a bad path before it mounts, and outlives a full disk", async () => {
    const cluster = await Cluster.serving();
    const [url, point] = [await cluster.invite("other"), `${cluster.root}/point`];
    const refusal = async (path: string) => (await cluster.mfs("mount", url, point, "--record", path)).stderr;
    expect(await refusal(`${point}/trace`)).toMatch(/would lie in the mount/);
    expect(await refusal(`${cluster.root}/none/trace`)).toMatch(/^mfs: cannot record to .*ENOENT/);

    const mount = cluster.start([...MFS, "mount", url, point, "--record", "/dev/full"]);
    await mount.printed(/Mounted/);
    await cluster.shell("echo one > a", point);
    await waitFor("the warning", () => mount.stderr.includes("the recording has stopped"));
    await cluster.shell("mv a b", point);
    expect(await cluster.shell("cat b", point)).toContain("one");
    expect(await mount.kill("SIGINT")).toMatchObject({ code: 0 });
  });
});
