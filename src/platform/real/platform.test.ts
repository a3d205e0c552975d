import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { networkInterfaces, tmpdir } from "node:os";
import { afterEach, beforeEach, describe, expect, test } from "vitest";
import { sleep } from "../clock.js";
import { numberKey, prefixRange } from "../database.js";
import { type Address, type DatagramSocket, sendEach } from "../network.js";
import { createLogger } from "./logger.js";
import { RealNetwork } from "./network.js";
import { realPlatform } from "./platform.js";

const { clock, openDatabase } = realPlatform();
const hasIpv6 = Object.values(networkInterfaces()).some((list) => list?.some(({ address }) => address === "::1"));
let root: string;

beforeEach(() => {
  root = mkdtempSync(`${tmpdir()}/mfs-test-`);
});
afterEach(() => rmSync(root, { recursive: true }));

const next = (socket: DatagramSocket) =>
  new Promise<[string, Address]>((resolve) => socket.onDatagram((data, from) => resolve([data.toString(), from])));

test("timers never fire early or after being cancelled", async () => {
  const fired: number[] = [];
  for (const delayMs of [0, 1]) clock.after(delayMs, () => fired.push(delayMs)).cancel();
  const distant = clock.after(2 ** 40, () => fired.push(-1));
  for (const delayMs of [0.3, 1, 1.5, 2, 5]) {
    const startMs = clock.nowMs();
    await sleep(clock, delayMs);
    expect(clock.nowMs()).toBeGreaterThanOrEqual(startMs + delayMs);
  }
  distant.cancel();
  expect(fired).toEqual([]);
});

test("wall time follows the system's clock", () => {
  const [before, now, after] = [Date.now(), Number(clock.wallNs() / 1_000_000n), Date.now()];
  expect(before <= now && now <= after).toBe(true);
});

describe.each([true, false])("with offload %s", (offload) => {
  const network = new RealNetwork(offload);

  test.each(hasIpv6 ? ["127.0.0.1", "::1"] : ["127.0.0.1"])(
    "datagrams cross %s, and bad sends are losses",
    async (host) => {
      const [a, b] = await Promise.all([network.bind({ host, port: 0 }), network.bind({ host, port: 0 })]);
      await expect(network.bind(a.address)).rejects.toMatchObject({ code: "EADDRINUSE" });
      a.send(Buffer.from("no port"), { host, port: 0 });
      a.send(Buffer.alloc(70_000), b.address);
      a.send(Buffer.from("hello"), b.address);
      expect(await next(b)).toEqual(["hello", a.address]);
      await Promise.all([a.close(), a.close(), b.close()]);
      a.send(Buffer.from("closed"), b.address);
    },
  );

  test.runIf(hasIpv6)("an IPv6 socket knows IPv4 peers by their IPv4 addresses", async () => {
    const six = await network.bind({ host: "::ffff:127.0.0.1", port: 0 });
    const four = await network.bind({ host: "127.0.0.1", port: 0 });
    six.send(Buffer.from("ping"), four.address);
    four.send(Buffer.from("pong"), (await next(four))[1]);
    expect(await next(six)).toEqual(["pong", four.address]);
    await Promise.all([six.close(), four.close()]);
  });

  test("a run of datagrams arrives as it was cut, whichever kind of socket receives it", async () => {
    const loopback = { host: "127.0.0.1", port: 0 };
    const sender = await network.bind(loopback);
    expect(sender.sendRun !== undefined).toBe(offload);
    for (const receiver of [await network.bind(loopback), await new RealNetwork(!offload).bind(loopback)]) {
      const got: string[] = [];
      const all = new Promise((resolve) => receiver.onDatagram((data) => got.push(`${data}`) === 4 && resolve(got)));
      const run = Buffer.from("aaabbbcc");
      if (sender.sendRun) sender.sendRun(run, 3, receiver.address);
      else sendEach(sender, run, 3, receiver.address);
      run.fill(0);
      sender.send(Buffer.from("longer"), receiver.address);
      expect(await all).toEqual(["aaa", "bbb", "cc", "longer"]);
      await receiver.close();
    }
    await sender.close();
  });
});

test("a database's files are private", () => {
  const database = openDatabase(`${root}/db`);
  database.write([["a", Buffer.from("1")]]);
  expect(readdirSync(root).map((name) => statSync(`${root}/${name}`).mode & 0o777)).toEqual([0o600, 0o600, 0o600]);
  database.close();
});

test("a damaged database is named as such", () => {
  writeFileSync(`${root}/text`, "not a database ".repeat(100));
  expect(() => openDatabase(`${root}/text`)).toThrow(`${root}/text is damaged`);
  let database = openDatabase(`${root}/db`);
  database.write(Array.from({ length: 2000 }, (_, index) => [`k${numberKey(index)}`, Buffer.alloc(50)]));
  database.close();
  writeFileSync(`${root}/db`, readFileSync(`${root}/db`).fill(0xff, 5 * 4096, 6 * 4096));
  database = openDatabase(`${root}/db`);
  expect(database.verify()).not.toEqual([]);
  expect(() => database.scan(prefixRange("k"))).toThrow(expect.objectContaining({ code: "EIO" }));
  database.close();
});

test("the logger writes JSON lines from its level up", () => {
  const logger = createLogger("warn", "json", `${root}/log`);
  logger.info({}, "quiet");
  logger.warn({ error: new Error("why") }, "loud");
  expect(JSON.parse(readFileSync(`${root}/log`, "utf8"))).toMatchObject({ msg: "loud", error: { message: "why" } });
});

test("as text, an event is one line, whatever its names hold", () => {
  createLogger("info", "text", `${root}/log`).info({ device: "ada", path: "a\nb", count: 2 }, "saw \x1b[2J\n");
  expect(readFileSync(`${root}/log`, "utf8")).toMatch(
    /^\d{4}-\S+Z INFO {2}saw \\u001b\[2J\\u000a device=ada path="a\\nb" count=2\n$/,
  );
});

test.each(["text", "json"] as const)("no key, token or password reaches a %s log", (format) => {
  const secret = "0123456789abcdef".repeat(2);
  const error = Object.assign(new Error(`no mfs://[::1]:7600/a-key_/${secret}`), { payload: Buffer.from([201, 202]) });
  const fields = { error, hello: { token: secret, serverKey: secret }, store: `postgres://ada:${secret}@db/mfs` };
  createLogger("debug", format, `${root}/log`).debug(fields, `at http://127.0.0.1:80/${secret}/`);
  const line = readFileSync(`${root}/log`, "utf8");
  expect(line).not.toMatch(/0123456789|a-key_|201,202/);
  for (const kept of ["mfs://[::1]:7600/[hidden]", "postgres://ada:[hidden]@db/mfs", "http://127.0.0.1:80/[hidden]"])
    expect(line).toContain(kept);
});
