import * as fs from "node:fs";
import { expect, it, onTestFinished } from "vitest";
import { SeededRandom } from "../src/platform/simulated/seeded-random.js";
import { Cluster, describeMounted } from "./support/cluster.js";

const MB = 2 ** 20;
const isRoot = process.getuid?.() === 0;

async function mountDisk(cluster: Cluster, path: string, megabytes: number): Promise<void> {
  await cluster.shell(`mkdir ${path}; mount -t tmpfs -o size=${megabytes}m,mode=700 none ${path}`);
  onTestFinished(async () => void (await cluster.shell(`umount -l ${path}`)));
}

describeMounted("on a small disk", () => {
  it.runIf(isRoot)("a server refuses a file, which sync names and the cache keeps, while others go on", async () => {
    const cluster = Cluster.forTest();
    await mountDisk(cluster, cluster.data, 16);
    await cluster.startServer();
    const [laptop, office] = await Promise.all([cluster.mount("laptop"), cluster.mount("office")]);
    const large = new SeededRandom(1).bytes(20 * MB);
    fs.writeFileSync(`${laptop.path}/too-large`, large);
    fs.writeFileSync(`${laptop.path}/small`, "fits");
    const { code, stderr } = await cluster.mfs("sync", laptop.path, "--timeout", "90");
    expect([code, stderr]).toEqual([1, expect.stringContaining("too-large")]);
    expect((await laptop.status()).refused.map(({ path }) => path)).toEqual(["too-large"]);
    expect(fs.readFileSync(`${office.path}/small`, "utf8")).toBe("fits");
    await cluster.shell(`mount -o remount,size=100m ${cluster.data}`);
    await laptop.sync();
    expect(fs.readFileSync(`${office.path}/too-large`).equals(large)).toBe(true);
  });

  it.runIf(isRoot)("a cache gives ENOSPC offline, and still deletes and drains", async () => {
    const cluster = await Cluster.serving();
    await mountDisk(cluster, `${cluster.root}/laptop-cache`, 24);
    const laptop = await cluster.mount("laptop");
    fs.readdirSync(laptop.path);
    await cluster.killServer();
    const random = new SeededRandom(2);
    const written = new Map<string, Uint8Array>();
    const write = (name: string) => {
      const data = random.bytes(MB);
      fs.writeFileSync(`${laptop.path}/${name}`, data);
      written.set(name, data);
    };
    const remove = (name: string) => {
      fs.rmSync(`${laptop.path}/${name}`, { force: true });
      written.delete(name);
    };
    expect(() => {
      while (written.size < 30) write(`file-${written.size}`);
    }).toThrow("ENOSPC");
    expect(written.size).toBeGreaterThan(12);
    for (const name of [`file-${written.size}`, "file-0", "file-1"]) remove(name);
    write("after-rm");
    // Another program takes the last of the disk.
    await cluster.shell("cat /dev/zero > laptop-cache/squatter || true");
    remove("file-2");
    await cluster.startServer();
    await laptop.sync();
    for (let index = 0; index < 30; index++) write(`online-${index}`);
    const [office] = await Promise.all([cluster.mount("office"), laptop.sync()]);
    expect(fs.readdirSync(office.path).sort()).toEqual([...written.keys()].sort());
    for (const [name, data] of written) expect(fs.readFileSync(`${office.path}/${name}`).equals(data)).toBe(true);
  });

  it.runIf(isRoot)("a cache whose disk fills while it is stopped can be rescued, and drains", async () => {
    const cluster = await Cluster.serving();
    await mountDisk(cluster, `${cluster.root}/laptop-cache`, 20);
    const laptop = await cluster.mount("laptop");
    await cluster.killServer();
    fs.writeFileSync(`${laptop.path}/unsent`, "only copy");
    await laptop.unmount("--timeout", "0");
    await cluster.shell("cat /dev/zero > laptop-cache/squatter || true");
    await cluster.succeed("rescue", "laptop-cache", "out");
    expect(await cluster.shell("cat out/unsent")).toBe("only copy");
    await cluster.startServer();
    await laptop.mount();
    await laptop.sync();
    expect(fs.readFileSync(`${(await cluster.mount("office")).path}/unsent`, "utf8")).toBe("only copy");
  });
});
