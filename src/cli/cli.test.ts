import { once } from "node:events";
import * as fs from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { afterEach, beforeEach, describe, expect, test } from "vitest";
import type { Client, ClientStatus } from "../cachemgr/client.js";
import { parseHostPort } from "../library/addresses.js";
import { VirtualClock } from "../platform/simulated/virtual-clock.js";
import { FsError } from "../protocol/errors.js";
import { ask, askWithProgress, DeadMountError } from "./control/ask.js";
import { ControlListener, type Controlled } from "./control/listener.js";
import type { Progress } from "./control/messages.js";
import { drain } from "./drain.js";
import { locate, sourceOf } from "./locate.js";
import { printable } from "./output.js";
import { saveRescued } from "./rescue-folder.js";

let root: string;
beforeEach(() => {
  root = fs.realpathSync(fs.mkdtempSync(`${tmpdir()}/mfs-test-`));
});
afterEach(() => fs.rmSync(root, { recursive: true }));

test("names cannot steer a terminal, in text or in JSON", () => {
  const name = "é\x1b[2J\n\x9b\u202e";
  expect(printable(name)).toBe("é\\u001b[2J\\u000a\\u009b\\u202e");
  expect(JSON.parse(printable(JSON.stringify(name)))).toBe(name);
});

test("addresses", () => {
  expect(["example.com", "10.1.2.3:0", "[::1]:7", "::"].map(parseHostPort)).toEqual([
    { host: "example.com" },
    { host: "10.1.2.3", port: 0 },
    { host: "::1", port: 7 },
    { host: "::" },
  ]);
  for (const bad of ["", "7600", ":7600", "a:65536", "a:b", "[a]:1", "a/b"])
    expect(() => parseHostPort(bad)).toThrow(/HOST:PORT/);
});

test("a path is traced to the innermost mount, through links outside mounts", () => {
  const mounts = ["m", "m/inner"].map((name) => ({ mountPoint: `${root}/${name}`, cacheDirectory: name }));
  fs.symlinkSync("m/x", `${root}/link`);
  fs.symlinkSync("loop", `${root}/loop`);
  expect(locate(`${root}/link/../inner/f`, mounts)).toMatchObject({ cacheDirectory: "m/inner", inner: "f" });
  expect(locate(`${root}/m/`, mounts)).toMatchObject({ cacheDirectory: "m", inner: "" });
  expect(() => locate(`${root}/mine`, mounts)).toThrow(/not in an MFS mount/);
  expect(() => locate(`${root}/loop`, mounts)).toThrow(/loop of symbolic links/);
  expect(sourceOf("/a b,c\\/%")).toBe("/a%20b%2Cc%5C/%25");
});

describe("rescuing", () => {
  const save = (path: string[], text: string, more: object = {}) => {
    const read = (into: Buffer, position: number) => Buffer.from(text).copy(into, 0, position);
    return saveRescued(`${root}/out`, {
      path,
      mode: 0o104644,
      mtimeNs: 5_000_000_000n,
      size: text.length,
      read,
      ...more,
    });
  };
  beforeEach(() => fs.mkdirSync(`${root}/out`));

  test("overwrites nothing", () => {
    const long = "n".repeat(255);
    expect([save(["d", "f"], "1"), save(["d", "f"], "2"), save(["d", "f", "g"], "3")]).toEqual([
      "d/f",
      "d/f.1",
      "d/f.2/g",
    ]);
    expect([save([long], "1"), save([long], "2")]).toEqual([long, `${long.slice(2)}.1`]);
    expect(fs.readFileSync(`${root}/out/d/f`, "utf8")).toBe("1");
    const { mode, mtimeMs } = fs.statSync(`${root}/out/d/f`);
    expect([mode & 0o7700, mtimeMs]).toEqual([0o600, 5000]);
  });

  test("stays in its folder", () => {
    save(["up"], "", { mode: 0o120777, target: ".." });
    expect(save(["up", "f"], "x")).toBe("up.1/f");
    for (const path of [["..", "f"], ["../f"], []]) expect(() => save(path, "x")).toThrow(/not a file name/);
    expect(fs.readdirSync(root)).toEqual(["out"]);
  });

  test("keeps a trailing hole, and reports a file that is cut short", () => {
    save(["zeros"], "\0".repeat(9000));
    expect(fs.statSync(`${root}/out/zeros`).size).toBe(9000);
    expect(() => save(["short"], "abc", { size: 9 })).toThrow(/first 3 of its 9/);
  });
});

describe("the control socket", () => {
  const progress = { backlog: { updates: 7 } } as Progress;
  const mount = () => ({ mountPoint: "/mnt", cacheDirectory: root });

  async function listening(handle: Controlled["handle"], body: () => Promise<void>) {
    const listener = new ControlListener({ handle, progress: () => progress });
    await listener.listen(root);
    await body().finally(() => listener.stopListening());
    await listener.finished();
    await expect(ask(mount(), { command: "status" })).rejects.toThrow(DeadMountError);
  }

  test("carries a large result whole", () =>
    listening(
      async () => "é".repeat(1_000_000),
      async () => expect(await askWithProgress(mount(), { command: "conflicts" })).toBe("é".repeat(1_000_000)),
    ));

  test("reports progress, and cancels the work of a command that hangs up", () =>
    listening(
      (_, signal, report) => {
        report({ text: "copying", done: 1, total: 2 });
        return once(signal, "abort");
      },
      async () => {
        const giveUp = new AbortController();
        const onProgress = ({ backlog, step }: Progress) =>
          step && giveUp.abort(new Error(`${step.text} ${backlog.updates}`));
        await expect(ask(mount(), { command: "sync" }, { onProgress, signal: giveUp.signal })).rejects.toThrow(
          "copying 7",
        );
      },
    ));

  test("refuses bad requests", () =>
    listening(
      async () => "accepted",
      async () => {
        for (const request of ["nonsense\n", '{"command":"settle","id":-1}\n', "x".repeat(4 * 1024 * 1024 + 1)]) {
          const socket = connect(`${root}/control.sock`).setEncoding("utf8");
          socket.write(request);
          expect((await socket.toArray()).join("")).toMatch(/\{"error":".*request/);
        }
      },
    ));
});

test.each([
  ["a steady upload, until the timeout", "connected", true, 60_000],
  ["a server that takes nothing", "connected", false, 15_000],
  ["no server, briefly", "disconnected", false, 3000],
])("an unmount waits for %s", async (_, state, advances, expectedMs) => {
  const clock = new VirtualClock();
  const startMs = clock.nowMs();
  const status = () => ({
    link: { state },
    unsent: { updates: 1 },
    queues: [{ sentBytes: advances ? clock.nowMs() : 0 }],
  });
  const sync = (signal: AbortSignal) => once(signal, "abort").then(() => Promise.reject(new FsError("EINTR")));
  const client = { status: status as unknown as () => ClientStatus, sync } as unknown as Client;
  await clock.run(drain(client, clock, 60_000, new AbortController().signal));
  expect(clock.nowMs() - startMs).toBeCloseTo(expectedMs);
});
