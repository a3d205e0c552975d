import { spawnSync } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { formatInvitation, parseInvitation } from "../src/protocol/invitation.js";
import { Cluster, describeMounted, MFS, mountsBelow, type Outcome } from "./support/cluster.js";

const PRIVATE_MOUNTS = ["unshare", "--mount", ...(process.getuid?.() === 0 ? [] : ["--map-root-user"])];
const canHideDevices = spawnSync("env", [...PRIVATE_MOUNTS, "true"]).status === 0;

async function expectOneLine(outcome: Promise<Outcome>, cause: RegExp, code = 1) {
  const { stderr, ...rest } = await outcome;
  expect(stderr).toMatch(/^mfs: [^\n]+[;:] [^\n]+\n$/);
  expect(stderr).toMatch(cause);
  expect(rest).toEqual({ code, stdout: "" });
}

/** A port of our own that answers nothing, and an invitation to it. */
async function silentServer() {
  const socket = createSocket("udp4").bind(0, "127.0.0.1");
  onTestFinished(() => void socket.close());
  await once(socket, "listening");
  const { port } = socket.address();
  const url = formatInvitation({ host: "127.0.0.1", port, serverKey: Buffer.alloc(32, 9), token: Buffer.alloc(16) });
  return { socket, port, url };
}

test("a port in use", async () => {
  const { port } = await silentServer();
  const outcome = Cluster.forTest().mfs("server", "--data", "data", "--listen", `127.0.0.1:${port}`);
  await expectOneLine(outcome, new RegExp(`${port}.* in use`));
});

test("mistakes in what is typed or configured", async () => {
  const cluster = Cluster.forTest();
  const { url } = await silentServer();
  writeFileSync(`${cluster.root}/bad.toml`, "[priorities]\nsend-period = 50\n");
  const mount = (...options: string[]) => cluster.mfs("mount", url, "mnt", ...options);
  await expectOneLine(mount("--config", "bad.toml"), /bad\.toml: priorities\.send-period .* "50ms"/);
  await expectOneLine(mount("--config", "missing.toml"), /missing\.toml \(ENOENT\)/);
  await expectOneLine(mount("--config", "/dev/zero"), /at most 64 KB/);
  await expectOneLine(mount("--cache-size", "100"), /--cache-size.* unit/);
  await expectOneLine(mount("--link", "fast"), /--link.* 256KB\/s/);
  await expectOneLine(mount("--cache-dir", "mnt/cache"), /overlap/);
  await expectOneLine(mount("--deamon"), /--daemon.*mfs mount --help/, 2);
  await expectOneLine(cluster.mfs("mount", url.slice(0, -3), "mnt"), /not an MFS invitation/);
  await expectOneLine(cluster.mfs("sync", "."), /not in an MFS mount/);
  await expectOneLine(cluster.mfs("sync", ".", "--timeout", "soon"), /seconds/, 2);
  await expectOneLine(cluster.mfs("server", "--data", "data", "--listen", "7600"), /HOST:PORT/);
  await expectOneLine(cluster.mfs("server", "--data", "bad.toml", "--listen", "127.0.0.1:0"), /bad\.toml/);
  await expectOneLine(cluster.mfs("fsck", "--cache-dir", "nowhere"), /nowhere/);
});

test.runIf(canHideDevices || process.env.CI)("a missing /dev/fuse", async () => {
  const hidden = [...PRIVATE_MOUNTS, "sh", "-c", 'mount -t tmpfs none /dev && exec "$@"', "sh"];
  await expectOneLine(Cluster.forTest().start([...hidden, ...MFS, "try"]).ended, /\/dev\/fuse is missing/);
});

describeMounted("a mount that cannot start", () => {
  test("a wrong token, a wrong server key, a used invitation and a cache in use", async () => {
    const cluster = await Cluster.serving();
    const { url, cache } = await cluster.mount("laptop");
    const mountWith = (changes: object, ...options: string[]) =>
      cluster.mfs("mount", formatInvitation({ ...parseInvitation(url), ...changes }), "mnt", ...options);
    await expectOneLine(mountWith({ token: Buffer.alloc(16) }), /token|invitation/);
    await expectOneLine(mountWith({ token: Buffer.alloc(16) }, "--daemon"), /token|invitation/);
    await expectOneLine(mountWith({ serverKey: Buffer.alloc(32, 9) }), /key/);
    await expectOneLine(mountWith({}), /used|another device/);
    await expectOneLine(mountWith({}, "--cache-dir", cache), /in use/);
    await cluster.succeed("status", "laptop");
    expect(mountsBelow(cluster.root)).toEqual([`${cluster.root}/laptop`]);
  });

  test("UDP that goes unanswered", async () => {
    const { url, port } = await silentServer();
    await expectOneLine(Cluster.forTest().mfs("mount", url, "mnt"), new RegExp(`(?=.*UDP).*127.0.0.1:${port}`));
  });

  test("Ctrl-C while it waits for the server", async () => {
    const { url, socket } = await silentServer();
    const mount = Cluster.forTest().start([...MFS, "mount", url, "mnt"]);
    await once(socket, "message");
    await expectOneLine(mount.kill("SIGINT"), /interrupted/);
  });
});
