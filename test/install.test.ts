/** MFS as its users get it: packed, installed outside the checkout, and run by an ordinary user on two hosts. */
import { mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, resolve } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import type { Finding } from "../src/cli/doctor/finding.js";
import { Cluster, waitFor } from "./support/cluster.js";
import { type Host, SERVER, twoHosts, USER_ID } from "./support/hosts.js";
import { describeShaped } from "./support/namespaces.js";

const CHECKOUT = resolve(".");
const INSTALL_MS = 600_000;
const { resolve: resolveModule } = createRequire(import.meta.url);

function blocksOf(page: string, language: string): string[] {
  const blocks = readFileSync(page, "utf8").matchAll(new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\``, "gm"));
  return [...blocks].map(([, block]) => block!);
}

const [trying, installing, serving, mounting, lab, ...unrun] = blocksOf("README.md", "sh") as [
  string,
  string,
  string,
  string,
  string,
];

/**
 * Where it can fetch no binary, better-sqlite3 compiles for minutes. Its installer also takes one from a folder, so it is
 * given the checkout's own, of the same version.
 */
async function prebuiltSqlite(cluster: Cluster): Promise<string> {
  const manifest = resolveModule("better-sqlite3/package.json");
  const { version } = JSON.parse(readFileSync(manifest, "utf8"));
  const archive = `prebuilds/better-sqlite3-v${version}-node-v${process.versions.modules}-linux-${process.arch}.tar.gz`;
  await cluster.shell(
    `mkdir prebuilds; tar czf ${archive} -C "${dirname(manifest)}" build/Release/better_sqlite3.node`,
  );
  return `${cluster.root}/prebuilds`;
}

describeShaped("the installed package", () => {
  let cluster: Cluster;
  let installed: string;
  let server: Host;
  let laptop: Host;
  let invitation: string;

  beforeAll(async () => {
    cluster = new Cluster();
    installed = `${cluster.root}/prefix/lib/node_modules/mfs`;
    const before = readdirSync(CHECKOUT);
    const script = `umask 022
      export npm_config_better_sqlite3_local_prebuilds=${await prebuiltSqlite(cluster)}
      export npm_config_prefer_offline=true npm_config_audit=false npm_config_fund=false
      ${installing.replace(/(~|\$HOME)\/\.local/g, `${cluster.root}/prefix`)}
      command -v mfs`;
    const output = await cluster.shell(script, CHECKOUT).finally(() => {
      for (const name of readdirSync(CHECKOUT)) if (name.endsWith(".tgz") && !before.includes(name)) rmSync(name);
    });
    expect(output).toContain(`${cluster.root}/prefix/bin/mfs\n`);

    ({ server, laptop } = await twoHosts(cluster));
    const [, foreground = "", rest = ""] = /^(.*mfs server.*?\n)(.*)$/s.exec(serving) ?? [];
    await server.start(foreground).printed(/listening/);
    invitation = /^mfs:\/\/\S+/m.exec(await server.shell(rest))![0];
  }, INSTALL_MS);
  afterAll(() => cluster.close());

  const invite = async (address: string) => (await server.shell(`mfs invite alice --address '${address}'`)).trim();
  const doctor = async (words: string) => {
    const { code, stdout } = await laptop.run(`mfs doctor ${words} --json`);
    const findings: Finding[] = JSON.parse(stdout);
    expect(code).toBe(findings.some(({ status }) => status === "failure") ? 1 : 0);
    return Object.fromEntries(findings.map((one) => [one.check, `${one.status}: ${one.found}; ${one.advice ?? ""}`]));
  };

  test("the README's npm start", async () => {
    // Its other command is running this.
    const [start = "", ...others] = trying.trim().split("\n");
    expect([...others.map((line) => line.replace(/ *#.*/, "")), ...unrun]).toEqual(["npm test"]);
    const trial = cluster.start(["bash", "-c", start], CHECKOUT);
    await trial.printed(/http:\/\/127\.0\.0\.1:\d+\/.*Ctrl-C/s);
    expect((await trial.kill("SIGINT")).stdout).toContain("Nothing is mounted");
  });

  test("the README's two machines share a folder", async () => {
    expect(await laptop.shell(mounting.replace("mfs://...", invitation))).toContain("The server has everything");
    const both = "hello from bob\nhello from alice\n";
    await waitFor("alice's line", async () => (await server.shell("cat work/hello.txt")) === both);
    expect(await server.shell("findmnt -rno FSTYPE,VFS-OPTIONS work; stat -c %u work/hello.txt")).toBe(
      `fuse.mfs rw,nosuid,nodev,noatime\n${USER_ID}\n`,
    );
    expect((await laptop.run("mfs mount work --allow-other")).stderr).toContain("user_allow_other");
  });

  test("the README's lab, and the files of the live page", async () => {
    await laptop.shell(`cd ${installed}\n${lab}`);
    expect(readFileSync(`${laptop.home}/replay.html`, "utf8")).toContain("uPlot");
    const get = "fetch(process.argv[1]).then((reply) => console.log(reply.status, reply.headers.get('content-type')))";
    expect(await server.shell(`node -e "${get}" "$(mfs dashboard work)page.js"`)).toMatch(/^200 text\/javascript/);
  });

  test("IPv6, by address and by name", async () => {
    for (const [index, host] of [`[${SERVER.ipv6}]`, "six.example.org"].entries()) {
      const script = `mfs mount '${await invite(`${host}:7600`)}' six --cache-dir six-${index} --daemon >&2
        head -n 1 six/hello.txt; mfs unmount six >&2`;
      expect(await laptop.shell(script)).toBe("hello from bob\n");
    }
  });

  test("mount.mfs mounts a line of fstab as its user, once", async () => {
    await laptop.shell(`mfs mount '${await invite(SERVER.name)}' team --daemon; mfs unmount team`);
    writeFileSync(`${cluster.root}/fstab`, `team ${laptop.home}/team mfs setuid=alice,ro,noexec,nofail 0 0\n`);
    // The helper is put in an overlay of /sbin that only this host has. mount passes it no PATH.
    const install = `mkdir -p ../sbin ../usr-bin; ln -s "$(command -v mount.mfs)" ../sbin; ln -s "$(command -v node)" ../usr-bin
      mount -t overlay none -o "lowerdir=$PWD/../sbin:$(realpath /sbin)" /sbin
      test -e /usr/bin/node || mount -t overlay none -o "lowerdir=$PWD/../usr-bin:/usr/bin" /usr/bin`;
    await laptop.shell(`${install}\nmount -T ../fstab -a; mount -T ../fstab -a`, "root");
    expect(await laptop.shell("findmnt -rno VFS-OPTIONS team; head -n 1 team/hello.txt; mfs unmount team >&2")).toBe(
      "ro,nosuid,nodev,noexec,noatime\nhello from bob\n",
    );
    expect(await laptop.run("mount -t mfs taem team -o setuid=alice", "root")).toMatchObject({
      code: 32,
      stderr: expect.stringContaining('did you mean "team"'),
    });
  });

  test("the commands of the systemd units", async () => {
    const commandOf = (unit: string, key: string) =>
      new RegExp(`^${key}=-?(.*)$`, "m")
        .exec(readFileSync(`${installed}/system/systemd/${unit}.service`, "utf8"))![1]!
        .replace("%i", "unit")
        .replace("/var/lib/mfs", "lib");
    await laptop.start(`MFS_OPTIONS=\n${commandOf("mfs-server", "ExecStart")}`).printed(/listening/);
    const script = `MFS_OPTIONS=--read-only
      mfs mount "$(mfs invite alice --data lib/server)" unit --daemon >&2; mfs unmount unit >&2; cd /
      ${commandOf("mfs-mount@", "ExecStart")} >&2; findmnt -rno VFS-OPTIONS ~/unit
      ${commandOf("mfs-mount@", "ExecStop")}; mfs forget unit >&2`;
    expect(await laptop.shell(script)).toMatch(/^ro,.*\nUnmounted/);
  });

  test("doctor finds a narrow path, a black hole, a closed port and a missing route", async () => {
    const url = await invite(SERVER.name);
    const fine = expect.stringMatching(/^ok/);
    expect(await doctor(url)).toMatchObject({ fuse: fine, sqlite: fine, udp: fine, mtu: fine, server: fine });
    // The server answers this from its first address.
    await server.shell("ip addr add 198.18.7.3/24 dev wire", "root");
    expect(await doctor("198.18.7.3")).toMatchObject({ udp: fine, mtu: fine });
    expect((await doctor(`${SERVER.name}:7601`)).udp).toMatch(/^failure: .* refuses UDP; start "mfs server"/);
    await laptop.shell(`ip route add unreachable ${SERVER.ipv4}`, "root");
    expect((await doctor(url)).udp).toMatch(/^failure: there is no way .*EHOSTUNREACH/);

    await laptop.shell(`ip route replace ${SERVER.ipv4} dev wire mtu 1100`, "root");
    expect((await doctor(url)).mtu).toMatch(/^warning: the path's MTU is 1100.*1260 or more/);
    // A queue whose bucket holds 1,114 bytes drops every larger frame, and tells nobody.
    await laptop.shell(
      `ip route del ${SERVER.ipv4}; tc qdisc add dev wire root tbf rate 80mbit burst 1114 limit 64k`,
      "root",
    );
    const { mtu } = await doctor(url).finally(() => laptop.shell("tc qdisc del dev wire root", "root"));
    expect(mtu).toMatch(/^failure: packets of \d+ bytes arrive, and the 1260 that MFS sends do not/);
    expect(Number(/\d+/.exec(mtu!)![0])).toBeLessThanOrEqual(1100);
  });

  test("doctor finds a full disk, one in memory, and FUSE out of reach", async () => {
    await laptop.shell(
      "mkdir full memory; mount -t tmpfs -o size=1m none full; mount -t tmpfs -o size=1g none memory",
      "root",
    );
    expect((await doctor(`${SERVER.name} --cache-dir full/new`)).disk).toMatch(/^failure: only 1 MB free/);
    await laptop.shell("chmod 600 ../dev/fuse", "root");
    expect(
      await doctor(`${SERVER.name} --cache-dir memory`).finally(() => laptop.shell("chmod 666 ../dev/fuse", "root")),
    ).toMatchObject({
      disk: expect.stringMatching(/^warning: .* in memory/),
      fuse: expect.stringMatching(/^failure: cannot open \/dev\/fuse \(EACCES\); ask an administrator/),
    });
  });

  test("the library's examples run and have types, and mfs/atp loads nothing of files", async () => {
    const project = `${cluster.root}/project`;
    mkdirSync(`${project}/node_modules/@types`, { recursive: true });
    symlinkSync(installed, `${project}/node_modules/mfs`);
    symlinkSync(dirname(resolveModule("@types/node/package.json")), `${project}/node_modules/@types/node`);
    const [files, atp] = blocksOf("docs/library.md", "js");
    writeFileSync(`${project}/files.mjs`, files!);
    writeFileSync(`${project}/atp.mjs`, atp!);
    writeFileSync(
      `${project}/wrong.mts`,
      'import { connect } from "mfs";\n// @ts-expect-error\nawait connect(7600, {});\n',
    );
    expect(await cluster.shell("node files.mjs", project)).toBe("hello\n");
    const { stdout, stderr } = await cluster.start(["env", "NODE_DEBUG=esm", "node", "atp.mjs"], project).ended;
    expect(stdout).toBe("6 bytes, then 5000000 bytes\n");
    expect(stderr).toContain("/dist/atp/endpoint.js");
    expect(stderr).not.toMatch(/better-sqlite3|\/dist\/(cachemgr|server|fuse)\//);
    const flags = "--noEmit --strict --checkJs --module nodenext --target es2022 --lib es2023";
    await cluster.shell(`node "${resolveModule("typescript/bin/tsc")}" ${flags} files.mjs atp.mjs wrong.mts`, project);
  });
});
