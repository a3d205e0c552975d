/** Load can only make a link slower, so times are checked from below alone. */
import { execFileSync, spawnSync } from "node:child_process";
import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { networkInterfaces } from "node:os";
import { setTimeout } from "node:timers/promises";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { type ClientHost, type Host, Topology } from "../src/lab/tc/index.js";
import { inNamespace } from "../src/lab/tc/system.js";
import { parseLinkSpec } from "../src/platform/link/spec.js";
import { Cluster, MFS, mountsBelow, waitFor } from "./support/cluster.js";
import { describeShaped, namespacesOf } from "./support/namespaces.js";

const KB = 1024;
const TRACES: Record<string, string> = { tunnel: "0s 0KB/s\n300ms 10MB/s\n1h 10MB/s", mahimahi: "5\n10\n" };
const spec = (text: string) => parseLinkSpec(text, (name) => TRACES[name]!);

function isRunning(pid: string): boolean {
  return existsSync(`/proc/${pid}/ns/net`);
}

describeShaped("a topology", () => {
  let topology: Topology;
  let client: ClientHost;
  beforeAll(async () => {
    topology = await Topology.build();
    client = await topology.addClient();
  });
  afterAll(async () => {
    await topology.close();
    expect(namespacesOf(process.pid)).toEqual([]);
  });

  /** The milliseconds from connecting to the last of `bytes` arriving, over TCP. */
  async function transfer(from: Host, to: Host, bytes: number): Promise<number> {
    const server = createServer();
    // Without a host name, listening needs no look-up, and so happens at once.
    inNamespace(to.namespace, () => server.listen({ port: 0, exclusive: true }));
    const { port } = server.address() as AddressInfo;
    const script = `const startNs = process.hrtime.bigint();
      require("net").connect(${port}, "${to.address}").end(Buffer.alloc(${bytes})).on("close", () => console.log(startNs + ""))`;
    const sender = from.exec(process.execPath, ["-e", script]);
    const [socket] = await once(server, "connection");
    let received = 0;
    for await (const part of socket) received += part.length;
    const endNs = process.hrtime.bigint();
    server.close();
    expect(received).toBe(bytes);
    return Number(endNs - BigInt((await sender).stdout)) / 1e6;
  }

  async function datagramSocket({ namespace, address }: Host): Promise<Socket> {
    const socket = createSocket({ type: "udp4", lookup: (numeric, _options, done) => done(null, numeric, 4) });
    await Promise.all([once(socket, "listening"), inNamespace(namespace, () => socket.bind({ address }))]);
    onTestFinished(() => void socket.close());
    return socket;
  }

  /** How many of a burst of full datagrams arrive. */
  async function survivors(count: number, awaited = 0): Promise<number> {
    const [near, far] = [await datagramSocket(client.host), await datagramSocket(topology.far)];
    const send = (bytes: number) => near.send(Buffer.alloc(bytes), far.address().port, topology.far.address);
    let [arrived, isOver] = [0, false];
    far.on("message", ({ length }) => {
      if (length > 1) arrived++;
      else isOver = true;
    });
    for (let left = count; left > 0; left--) send(972);
    for (; !isOver || arrived < awaited; await setTimeout(20)) send(1);
    return arrived;
  }

  it.each(["1MB/s,up=100KB/s", "1MB/s,20ms,up=100KB/s"])("limits each direction of %s", async (text) => {
    await client.reshape(spec(text));
    expect(await transfer(client.host, topology.far, 32 * KB)).toBeGreaterThan(300);
    expect(await transfer(topology.far, client.host, 320 * KB)).toBeGreaterThan(300);
  });

  it("delays each direction by half of the round trip", async () => {
    await client.reshape(spec("10MB/s,200ms"));
    expect(await transfer(client.host, topology.far, 1)).toBeGreaterThan(299);
  });

  it("follows a table from its beginning, and a Mahimahi trace", async () => {
    const startMs = performance.now();
    await client.reshape(spec("tunnel"));
    await transfer(topology.far, client.host, 1);
    expect(performance.now() - startMs).toBeGreaterThan(300);
    await client.reshape(spec("mahimahi"));
    expect(await transfer(topology.far, client.host, 90_000)).toBeGreaterThan(290);
  });

  it("loses packets at random, and none once the link is taken away", async () => {
    await client.reshape(spec("10MB/s,loss=50%"));
    const arrived = await survivors(60);
    expect(arrived).toBeGreaterThan(5);
    expect(arrived).toBeLessThan(55);
    await client.reshape(undefined);
    expect(await survivors(60, 60)).toBe(60);
  });

  it.each(["10KB/s,queue=4KB", "10KB/s,queue=4KB,half-duplex"])(
    "drops what the queue of %s cannot hold",
    async (text) => {
      await client.reshape(spec(text));
      const arrived = await survivors(60);
      expect(arrived).toBeGreaterThanOrEqual(4);
      expect(arrived).toBeLessThan(50);
    },
  );

  it("gives each client a link of its own", async () => {
    await client.reshape(spec("1MB/s,loss=100%"));
    const other = await topology.addClient(spec("1MB/s,1ms"));
    expect(other.host.address).not.toBe(client.host.address);
    expect(await transfer(other.host, topology.far, 100 * KB)).toBeGreaterThan(90);
  });

  it("has no route but its links, and shows nothing outside", async () => {
    const { stdout } = await client.host.exec("ip", ["route"]);
    expect(stdout.trim()).toBe(`${topology.far.address} dev eth0 scope link`);
    expect(JSON.stringify(networkInterfaces())).not.toContain(topology.far.address);
  });
});

describeShaped("mfs link", () => {
  /** Prints the pid of mfs, and that of a daemon, and waits. */
  const LINGER = ["sh", "-c", "setsid sleep 1000 >/dev/null 2>&1 & echo ready $PPID $!; exec sleep 1000"];

  it("runs a mount against a far server, and passes on the status", async () => {
    const cluster = Cluster.forTest();
    const mfs = MFS.map((word) => `'${word}'`).join(" ");
    const script = `${mfs} mount "$(${mfs} invite me --data data)" mnt --daemon && echo hi > mnt/a && ${mfs} sync mnt; exit 7`;
    const far = `${mfs} server --data data --listen $MFS_FAR:7600`;
    const { code, stdout, stderr } = await cluster.mfs("link", "1MB/s,10ms", "--far", far, "--", "sh", "-c", script);
    expect(stdout).toContain("The server has everything");
    expect(code).toBe(7);
    expect(mountsBelow(cluster.root)).toEqual([]);
    expect(namespacesOf(/mfs-lab-(\d+)/.exec(stderr)![1]!)).toEqual([]);
  });

  it.each([
    ["SIGINT", 130],
    ["SIGTERM", 143],
    ["SIGKILL", null],
  ] as const)("leaves nothing after %s", async (signal, status) => {
    const program = Cluster.forTest().start([...MFS, "link", "3g", "--", ...LINGER]);
    const [, pid, daemon] = await program.printed(/ready (\d+) (\d+)/);
    expect(namespacesOf(pid!)).toHaveLength(3);
    expect((await program.kill(signal)).code).toBe(status);
    if (signal === "SIGKILL") await waitFor("the removal", () => namespacesOf(pid!).length === 0);
    expect(namespacesOf(pid!)).toEqual([]);
    expect(isRunning(daemon!)).toBe(false);
  });

  it("removes a dead run's namespaces and no others, and passes arguments as they are", async () => {
    const [dead, living] = [spawnSync("true").pid, process.pid].map((pid) => `mfs-lab-${pid}-0123abcd-far`);
    execFileSync("ip", ["netns", "add", living!]);
    onTestFinished(() => void spawnSync("ip", ["netns", "delete", living!]));
    // Another test's run may remove it even as it is made.
    spawnSync("ip", ["netns", "add", dead!]);
    const outcome = await Cluster.forTest().mfs("link", "1MB/s", "--quiet", "--", "printf", "%s|", "$HOME; a", "--far");
    expect(outcome).toEqual({ code: 0, stdout: "$HOME; a|--far|", stderr: "" });
    expect([dead, living].map((name) => existsSync(`/run/netns/${name}`))).toEqual([false, true]);
  });

  it.each([
    [["fast", "--", "true"], 1, /^mfs: bad link "fast"/],
    [["3g", "--", "no-such-program"], 127, /^mfs: cannot run "no-such-program" \(ENOENT\)/],
    [["3g", "--far", "exit 3", "--", "true"], 1, /^mfs: the far command ended with status 3/],
    [["3g"], 2, /^mfs: missing required argument/],
  ])("explains %j", async (parameters, status, message) => {
    const { code, stderr } = await Cluster.forTest().mfs("link", "--quiet", ...parameters);
    expect(stderr).toMatch(message);
    expect(code).toBe(status);
  });
});
