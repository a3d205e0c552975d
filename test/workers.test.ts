import { execFileSync } from "node:child_process";
import { expect, it } from "vitest";

/** Threads need the built modules. Memory that has gone to a thread is left empty here. */
const SCRIPT = `
  import { randomBytes } from "node:crypto";
  import { splitChunks } from "./dist/chunks/index.js";
  import { RealWorkerPool } from "./dist/platform/real/worker-pool.js";
  const workers = new RealWorkerPool();
  const data = randomBytes(400_000);
  const split = async () => {
    const copy = Buffer.from(new Uint8Array(data).buffer);
    const chunks = await splitChunks(workers, copy, true);
    const isWhole = Buffer.concat(chunks.map((chunk) => chunk.data)).equals(data);
    return { where: copy.length > 0 ? "here" : "thread", isWhole, hashes: chunks.map(({ hash }) => hash.toString("hex")) };
  };
  console.log(JSON.stringify([...(await Promise.all([split(), split(), split()])), await split()]));
  await workers.close();`;

it("does a megabyte of work in place while the first thread starts, with the same results", () => {
  const runs = JSON.parse(execFileSync(process.execPath, ["--input-type=module", "-e", SCRIPT], { encoding: "utf8" }));
  expect(runs.map(({ where }) => where)).toEqual(["here", "here", "thread", "thread"]);
  for (const run of runs) expect(run).toMatchObject({ isWhole: true, hashes: runs[0].hashes });
});
