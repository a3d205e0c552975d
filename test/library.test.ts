import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { connect, type Files, Simulation, startServer } from "../src/index.js";
import { Cluster } from "./support/cluster.js";

/** Runs `body` with two clients of one simulated server. */
function scenario(name: string, body: (files: Files, other: Files) => Promise<void>) {
  test(name, async () => {
    const simulation = new Simulation(1);
    const boot = (index: number) => simulation.host(`10.0.0.${index}`).boot();
    const run = async () => {
      const server = await startServer({ dataDirectory: "/data", listen: "10.0.0.1:7600", platform: boot(1) });
      const join = async (index: number) =>
        connect(await server.invite(`user${index}`), {
          cacheDirectory: "/cache",
          link: "1MB/s,20ms",
          user: { uid: 1000, gid: 1000 },
          platform: boot(index),
        });
      const [files, other] = [await join(2), await join(3)];
      await body(files, other);
      await Promise.all([files.close(), other.close()]);
      await server.close();
    };
    await simulation.clock.run(run(), 600_000);
  });
}

const fails = (work: Promise<unknown>, code: string) => expect(work).rejects.toMatchObject({ code });

scenario("appends that are made at once all arrive, whether the file is cached or not", async (files, other) => {
  const start = "0".repeat(300_000);
  await files.writeFile("log", start);
  for (const [client, lines] of [
    [files, "123"],
    [other, "456"],
  ] as const) {
    await Promise.all([...lines].map((line) => client.appendFile("log", line)));
    await client.sync();
  }
  expect([...(await other.readFile("log", "utf8")).slice(start.length)].sort().join("")).toBe("123456");
});

scenario("what one client writes, another reads", async (files, other) => {
  const large = Buffer.from(Array.from({ length: 400_000 }, (_, index) => index).join());
  await files.mkdir("/a/b/é", { recursive: true });
  await files.mkdir("a/b", { recursive: true });
  await files.writeFile("a/large", large);
  await files.writeFile("a/text", "a long first version");
  await files.writeFile("a/text", "one");
  await files.appendFile("a/text", " two");
  await files.writeFile(Buffer.from("a/\xff", "latin1"), "");
  await files.sync();
  expect(files.status().unsent.updates).toBe(0);
  expect(await other.readFile("a/b/../text", "utf8")).toBe("one two");
  expect((await other.readFile("a/large")).equals(large)).toBe(true);
  expect(await other.readdir("a/b")).toEqual(["é"]);
  expect((await other.readdir("a", "buffer")).map((name) => name.toString("latin1"))).toEqual([
    "b",
    "large",
    "text",
    "\xff",
  ]);
});

scenario("an open file keeps its position, its order and its access", async (files) => {
  const file = await files.open("f", "wx+");
  await Promise.all([file.write("abc"), file.write("def"), file.write("X", 1), file.truncate(5), file.sync()]);
  const into = Buffer.alloc(8);
  expect(into.toString("utf8", 0, await file.read(into, 0))).toBe("aXcde");
  await fails(file.read(into, -1), "EINVAL");
  await file.close();
  await file.close();
  await fails(file.stat(), "EBADF");
  await fails(files.open("f", "wx"), "EEXIST");
  const reader = await files.open("f");
  await fails(reader.write("x"), "EBADF");
  await reader.read(Buffer.alloc(2));
  await files.unlink("f");
  expect((await reader.readFile()).toString()).toBe("cde");
  await reader.close();
});

scenario("symbolic links resolve as the kernel's do", async (files) => {
  await files.mkdir("a/b", { recursive: true });
  await files.symlink("/a/b", "a/absolute");
  await files.symlink("a/b", "down");
  await files.symlink("../made", "a/b/dangling");
  await files.symlink("loop", "loop");
  await files.writeFile("a/absolute/dangling", "through");
  expect(await files.readFile("/../down/../made", "utf8")).toBe("through");
  expect(await files.readlink("down")).toBe("a/b");
  expect([(await files.lstat("down")).isSymbolicLink(), (await files.stat("down")).isDirectory()]).toEqual([
    true,
    true,
  ]);
  await fails(files.stat("loop"), "ELOOP");
  await fails(files.readlink("a"), "EINVAL");
  await files.rm("down", { recursive: true });
  expect(await files.readdir("a/b")).toEqual(["dangling"]);
  await files.rm("a", { recursive: true });
  expect(await files.readdir("/")).toEqual(["loop"]);
});

scenario("names and attributes reach another client", async (files, other) => {
  await files.writeFile("first", "x");
  await files.link("first", "second");
  await files.rename("first", "third");
  await files.chmod("third", 0o640);
  await files.utimes("third", new Date(5000), 1_234_567_890_123_456_789n);
  await files.setXattr("third", "user.kept", "1");
  await files.setXattr("third", "user.gone", "2");
  await files.removeXattr("third", "user.gone");
  await files.sync();
  expect(await other.stat("second")).toMatchObject({ nlink: 2, mode: 0o100640, mtimeNs: 1_234_567_890_123_456_789n });
  expect(await other.listXattrs("second")).toEqual(["user.kept"]);
  expect(await other.getXattr("second", "user.kept")).toEqual(Buffer.from("1"));
});

scenario("failures have errno codes, and name the path", async (files) => {
  await files.mkdir("d");
  await files.writeFile("d/f", "x", { mode: 0o444 });
  await expect(files.readFile("d/none")).rejects.toThrow("ENOENT: no such file or directory, open 'd/none'");
  await fails(files.writeFile("d/f", "y"), "EACCES");
  await fails(files.readFile("d"), "EISDIR");
  await fails(files.stat("d/f/"), "ENOTDIR");
  await fails(files.mkdir("d/f/g", { recursive: true }), "ENOTDIR");
  await fails(files.mkdir("d/f", { recursive: true }), "EEXIST");
  await fails(files.rmdir("d"), "ENOTEMPTY");
  await fails(files.rm("d"), "EISDIR");
  await fails(files.rm("/", { recursive: true }), "EINVAL");
  await fails(files.rename("d", "d/inner"), "EINVAL");
  await fails(files.stat("n".repeat(256)), "ENAMETOOLONG");
  await fails(files.stat("a\0b"), "EINVAL");
  await fails(files.utimes("d", 0, Number.NaN), "EINVAL");
  await files.rm("none", { force: true });
  expect(await files.readFile("d/f", "utf8")).toBe("x");
});

/** Runs a program that imports the built package by its name, and must end by itself. */
async function runProgram(source: string) {
  const cluster = Cluster.forTest();
  mkdirSync(`${cluster.root}/node_modules`);
  symlinkSync(fileURLToPath(new URL("..", import.meta.url)), `${cluster.root}/node_modules/mfs`);
  writeFileSync(`${cluster.root}/program.mjs`, source);
  return cluster.start([process.execPath, "program.mjs"]).ended;
}

const EXAMPLE = /```js\n([\s\S]*?)```/.exec(readFileSync(new URL("../docs/library.md", import.meta.url), "utf8"))![1]!;

test("the manual's example runs", async () => {
  expect(await runProgram(EXAMPLE)).toEqual({ code: 0, stdout: "hello\n", stderr: "" });
});

test("worker threads carry a large file, and do not keep the process alive", async () => {
  const outcome = await runProgram(`
    import { connect, invite, startServer } from "mfs";
    const server = await startServer({ dataDirectory: "data", listen: "127.0.0.1:0" });
    const join = async (name) => connect(await invite(name, { dataDirectory: "data" }), { cacheDirectory: name });
    const [writer, reader] = [await join("writer"), await join("reader")];
    const text = Array.from({ length: 500_000 }, (_, index) => index).join();
    await writer.writeFile("f", text);
    await writer.sync();
    console.log((await reader.readFile("f", "utf8")) === text);
    await Promise.all([writer.close(), reader.close()]);
    await server.close();
    setTimeout(() => process.exit(3), 30_000).unref();
  `);
  expect(outcome).toEqual({ code: 0, stdout: "true\n", stderr: "" });
});
