import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, statSync } from "node:fs";
import { mkdir, readFile, symlink, writeFile } from "node:fs/promises";
import { expect, test } from "vitest";
import { Cluster, describeMounted, MFS, mountsBelow, waitFor } from "./support/cluster.js";

describeMounted("the command line", () => {
  test("try: a file crosses, Ctrl-C unmounts although a shell sits there, and the files are kept", async () => {
    const cluster = Cluster.forTest();
    const root = `${cluster.root}/share/mfs/try`;
    const first = cluster.start([...MFS, "try"]);
    await first.printed(/Ctrl-C/);
    await writeFile(`${root}/laptop/note.txt`, "hello");
    // Both mounts use the root, so the news takes a trip over the laptop's link.
    await waitFor(
      "the note",
      async () => (await readFile(`${root}/office/note.txt`, "utf8").catch(() => "")) === "hello",
    );
    const unsent = randomBytes(2_000_000);
    await writeFile(`${root}/laptop/big`, unsent);
    await cluster.start(["sh", "-c", `cd ${root}/laptop && echo inside && exec sleep 600`]).printed(/inside/);
    expect(await cluster.mfs("try")).toMatchObject({ code: 1, stderr: expect.stringContaining("already mounted") });
    first.signal("SIGINT");
    expect(await first.kill("SIGINT")).toMatchObject({ code: 0, stdout: expect.stringContaining(`kept in ${root}`) });
    expect(mountsBelow(root)).toEqual([]);

    await cluster.start([...MFS, "try", "--link", "lan"]).printed(/Ctrl-C/);
    await cluster.succeed("sync", `${root}/laptop`);
    expect((await readFile(`${root}/office/big`)).equals(unsent)).toBe(true);
  });

  test("sync, status and unmount tell the truth through an outage, and rescue needs no server", async () => {
    const cluster = await Cluster.serving();
    const laptop = await cluster.mount("laptop");
    await cluster.shell("mkdir d; echo one > d/sent", laptop.path);
    await laptop.sync();
    expect(await laptop.status()).toMatchObject({
      user: "laptop",
      link: { state: "connected" },
      unsent: { updates: 0 },
    });

    await cluster.killServer();
    await writeFile(`${laptop.path}/d/unsent`, "two");
    const timedOut = await cluster.mfs("sync", `${laptop.path}/d/unsent`, "--timeout", "1");
    expect(timedOut).toMatchObject({ code: 1, stderr: expect.stringMatching(/^mfs: timed out[^\n]*\n$/) });
    expect(await cluster.succeed("status", laptop.path)).toMatch(
      new RegExp(`${laptop.path}\\n.*\\n.*\\n +unsent +\\d+ updates? \\(3 B\\)`),
    );
    const waiting = cluster.mfs("sync", laptop.path);
    expect(await laptop.unmount()).toMatch(/Not sent yet: \d+ updates? \(3 B\)/);
    expect((await waiting).code).toBe(1);

    await cluster.succeed("rescue", laptop.cache, "rescued");
    expect(await cluster.shell("cat rescued/d/unsent; ls rescued/d")).toBe("twounsent\n");
    expect(await cluster.succeed("fsck", "--cache-dir", laptop.cache)).toContain("No problems");

    await laptop.mount();
    await cluster.startServer();
    await laptop.sync();
    expect(await cluster.shell("cat d/*", (await cluster.mount("office")).path)).toBe("one\ntwo");
    expect((await cluster.server.kill("SIGTERM")).code).toBe(0);
    expect(JSON.parse(await cluster.succeed("fsck", "--data", cluster.data, "--json")).problems).toEqual([]);
  });

  test("unmount refuses a busy mount, and with --force sends the backlog and what is still open", async () => {
    const cluster = await Cluster.serving();
    const laptop = await cluster.mount("laptop", "--link", "512KB/s,20ms");
    const keepWriting =
      'fs.writeSync(fs.openSync("open", "w"), "draft"); console.log("ready"); setTimeout(() => {}, 1e6)';
    await cluster.start([process.execPath, "-e", keepWriting], laptop.path).printed(/ready/);
    expect(await cluster.mfs("unmount", "laptop")).toMatchObject({ code: 1, stderr: expect.stringContaining("busy") });
    expect((await cluster.mfs("sync", "laptop")).stderr).toContain("still writing open");
    const contents = randomBytes(700_000);
    await writeFile(`${laptop.path}/closed`, contents);
    expect(await laptop.unmount("--force")).toContain("The server has everything");
    const office = await cluster.mount("office");
    expect((await readFile(`${office.path}/closed`)).equals(contents)).toBe(true);
    expect(await readFile(`${office.path}/open`, "utf8")).toBe("draft");
  });

  test("every way of stopping leaves a cache that resumes", async () => {
    const cluster = await Cluster.serving();
    const laptop = await cluster.mount("laptop");
    for (const way of ["SIGTERM", "SIGHUP", "fusermount3", "SIGKILL"] as const) {
      await writeFile(`${laptop.path}/${way}`, way);
      if (way === "fusermount3") await cluster.shell("fusermount3 -u laptop");
      else laptop.program.signal(way);
      expect((await laptop.program.ended).code).toBe(way === "SIGKILL" ? null : 0);
      expect(mountsBelow(cluster.root)).toHaveLength(way === "SIGKILL" ? 1 : 0);
      await laptop.mount();
      expect(await readFile(`${laptop.path}/${way}`, "utf8")).toBe(way);
    }
    await laptop.kill();
    expect((await cluster.mfs("sync", laptop.path)).stderr).toContain("has stopped");
    expect(await laptop.unmount()).toContain("had stopped");
    expect(mountsBelow(cluster.root)).toEqual([]);
  });

  test("--daemon returns when ready, with a default cache that is free again after unmount", async () => {
    const cluster = await Cluster.serving();
    const url = await cluster.invite("ada");
    await cluster.shell(`"${MFS.join('" "')}" mount ${url} new/mnt --daemon; echo kept > new/mnt/f`);
    await cluster.succeed("umount", "new/mnt");
    await cluster.succeed("mount", url, "new/mnt", "--daemon", "--read-only", "--cache-size", "5MB");
    expect(await cluster.shell("cat new/mnt/f")).toBe("kept\n");
    await expect(writeFile(`${cluster.root}/new/mnt/f`, "x")).rejects.toMatchObject({ code: "EROFS" });
    for (const [args, cause] of [
      [["share", "new/mnt/f"], "read-only"],
      [["unmount", "new/mnt/f"], "not a mount point"],
      [["mount", url, "other", "--cache-dir", "new/mnt/cache"], "this device's key"],
    ] as const)
      expect(await cluster.mfs(...args)).toMatchObject({ code: 1, stderr: expect.stringContaining(cause) });
    const caches = readdirSync(`${cluster.root}/state/mfs`).filter((name) => name !== "servers");
    expect(caches).toHaveLength(1);
    expect(statSync(`${cluster.root}/state/mfs/${caches[0]}/control.sock`).mode & 0o777).toBe(0o600);
    const { pid, cache } = JSON.parse(await cluster.succeed("status", "new/mnt", "--json"));
    expect(cache.limitBytes).toBe(5 * 1024 * 1024);
    expect(await readFile(`/proc/${pid}/cmdline`, "utf8")).not.toContain(url);
    await cluster.succeed("unmount", "new/mnt");
    await waitFor("the daemon's end", () => !existsSync(`/proc/${pid}/cwd`));
  });

  test("a mount is found through odd and long paths, and while it does not answer", async () => {
    const cluster = await Cluster.serving();
    const path = `${cluster.root}/my files, é`;
    const cache = `${cluster.root}/${"a,b %\\\n#é".repeat(15)}`;
    const mount = cluster.start([...MFS, "mount", await cluster.invite("ada"), path, "--cache-dir", cache]);
    await mount.printed(/Mounted/);
    await mkdir(`${path}/inner`);
    await symlink(`${path}/inner`, `${cluster.root}/shortcut`);
    const watch = cluster.start([...MFS, "status", ".", "--watch", "--json"], `${path}/inner`);
    expect(JSON.parse((await watch.printed(/^.*\n(.*)\n/))[1]!)).toMatchObject({ cache: { directory: cache } });
    mount.signal("SIGSTOP");
    expect((await cluster.mfs("sync", "shortcut/x", "--timeout", "0.3")).stderr).toContain("timed out");
    mount.signal("SIGCONT");
    await cluster.succeed("unmount", "shortcut/..");
  });

  test("conflicts are listed, with names made harmless, and settled", async () => {
    const cluster = await Cluster.serving();
    const [laptop, office] = await Promise.all([cluster.mount("laptop"), cluster.mount("office")]);
    const name = "plan\x1b[31m.txt";
    await writeFile(`${laptop.path}/${name}`, "base");
    await laptop.sync();
    await cluster.killServer();
    await writeFile(`${laptop.path}/${name}`, "laptop's");
    await laptop.unmount("--timeout", "0");
    await cluster.startServer();
    await writeFile(`${office.path}/${name}`, "office's");
    await office.sync();
    await (await laptop.mount()).sync();

    const listing = await cluster.succeed("conflicts", laptop.path);
    expect(listing).toMatch(/plan\\u001b\[31m\.conflict-.*edit\/edit/);
    expect(listing).not.toContain("\x1b");
    const [conflict] = JSON.parse(await cluster.succeed("conflicts", laptop.path, "--json"));
    expect(conflict.original).toBe(`${laptop.path}/${name}`);
    await cluster.succeed("conflicts", conflict.path, "--keep", "copy");
    await laptop.sync();
    expect(await cluster.shell("cat *", office.path)).toBe("laptop's");
    expect(await cluster.succeed("conflicts", laptop.path)).toBe("No conflicts.\n");
  });

  test("share and unshare change a whole tree", async () => {
    const cluster = await Cluster.serving();
    const laptop = await cluster.mount("laptop");
    await cluster.shell("mkdir d; echo 1 > d/a; echo 2 > d/b", laptop.path);
    const change = async (...words: string[]) => JSON.parse(await cluster.succeed(...words, "--json"));
    expect(await change("share", "laptop/d")).toEqual({ status: "shared", changed: 3 });
    expect(await change("unshare", "laptop/d/a")).toEqual({ status: "unshared", changed: 1 });
    expect(await change("share", "laptop/d", "--auto")).toMatchObject({ status: "auto" });
  });
});
