import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { LEVELS } from "../src/protocol/priorities.js";
import { Cluster, describeMounted } from "./support/cluster.js";

const MB = 1024 * 1024;
const UPSIDE_DOWN = LEVELS.toReversed();
const TUNED = `cache-size = "20MB"\n[priorities]\norder = ${JSON.stringify(UPSIDE_DOWN)}\n`;

describeMounted("mfs reload", () => {
  it("reads the mount's file again, and keeps the old settings if it is bad", async () => {
    const cluster = await Cluster.serving();
    const path = join(cluster.root, "mfs.toml");
    writeFileSync(path, 'cache-size = "10MB"');
    const device = await cluster.mount("laptop", "--config", "mfs.toml");
    writeFileSync(path, TUNED);
    expect(await cluster.succeed("reload", device.path)).toContain("Changed: cache-size, priorities.order.");

    writeFileSync(path, 'cache-size = "30MB"\nwriteback = "soon"');
    const refusal = await cluster.mfs("reload", device.path);
    expect(refusal.stderr).toMatch(/^mfs: the mount keeps its settings: .*mfs.toml: writeback cannot be "soon"; .*\n$/);
    expect(refusal.code).toBe(1);
    rmSync(path);
    expect((await cluster.mfs("reload", device.path)).stderr).toContain("ENOENT");
    const { cache, queues } = await device.status();
    expect([cache.limitBytes, queues.map(({ level }) => level)]).toEqual([20 * MB, UPSIDE_DOWN]);
  });

  it("takes a new file, even from the mount itself, and lets flags win", async () => {
    const cluster = await Cluster.serving();
    const device = await cluster.mount("laptop", "--cache-size", "50MB", "--config", "/dev/stdin");
    expect((await cluster.mfs("reload", device.path)).stderr).toContain("give one with --config");
    const config = join(device.path, "tuned.toml");
    writeFileSync(config, TUNED);
    const first = JSON.parse(await cluster.succeed("reload", device.path, "--config", "laptop/tuned.toml", "--json"));
    expect(first).toEqual({ config, changed: ["priorities.order"], overridden: ["cache-size"] });

    writeFileSync(config, "");
    const second = JSON.parse(await cluster.succeed("reload", device.path, "--json"));
    expect(second).toEqual({ config, changed: ["priorities.order"], overridden: [] });
    expect((await device.status()).cache.limitBytes).toBe(50 * MB);
    await device.sync();
  });
});
