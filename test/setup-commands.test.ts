import { createSocket } from "node:dgram";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import type { Finding } from "../src/cli/doctor/finding.js";
import { formatInvitation, parseInvitation } from "../src/protocol/invitation.js";
import { Cluster, describeMounted, MFS } from "./support/cluster.js";

const failing = (cause: string) => ({ code: 1, stderr: expect.stringContaining(cause) });

/** A cluster with `bin/mfs`, a folder, a file and a remembered name. */
function typing() {
  const cluster = Cluster.forTest();
  for (const folder of ["bin", "papers", "state/mfs/servers"])
    mkdirSync(`${cluster.root}/${folder}`, { recursive: true });
  symlinkSync(MFS[1]!, `${cluster.root}/bin/mfs`);
  for (const file of ["paper.toml", "state/mfs/servers/work.json"]) writeFileSync(`${cluster.root}/${file}`, "");
  return cluster;
}

/** Runs a program in a terminal, and types each text when what comes before it has been printed. */
function inTerminal(
  cluster: Cluster,
  command: string,
  dialogue: readonly (readonly [awaited: string, typed: string])[],
) {
  const driver = `
import json, os, pty, sys
pid, terminal = pty.fork()
if pid == 0: os.execvp("sh", ["sh", "-c", "stty rows 40 cols 120; " + sys.argv[1]])
seen, start = b"", 0
try:
    for awaited, typed in json.loads(sys.argv[2]):
        while awaited.encode() not in seen[start:]: seen += os.read(terminal, 4096)
        start = seen.index(awaited.encode(), start) + len(awaited)
        os.write(terminal, typed.encode())
    while True: seen += os.read(terminal, 4096)
except OSError: sys.stdout.buffer.write(seen)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))`;
  const env = [
    "env",
    "TERM=xterm",
    "NO_COLOR=",
    `HOME=${cluster.root}`,
    `PATH=${cluster.root}/bin:${process.env.PATH}`,
  ];
  return cluster.start([...env, "python3", "-c", driver, command, JSON.stringify(dialogue)]).ended;
}

const TYPED = [
  "stat\t",
  "group cr\t",
  "mount wo\t",
  "mount work pa\t",
  "reload --config=paper.\t",
  "conflicts --keep=or\t",
];
const COMPLETED = [
  "status",
  "group create",
  "mount work",
  "mount work papers",
  "reload --config=paper.toml",
  "conflicts --keep=original",
];

for (const [shell, command, setUp] of [
  ["bash", "bash --norc", 'source <(mfs completion bash); mfs() { echo "<$*>" >> typed; }'],
  ["zsh", "zsh -f", 'autoload compinit; compinit -D -u; source <(mfs completion zsh); mfs() { echo "<$*>" >> typed }'],
] as const) {
  test.runIf(process.env.CI || existsSync(`/usr/bin/${shell}`))(`${shell} completes at the Tab key`, async () => {
    const cluster = typing();
    const lines = [setUp, ...TYPED.map((text) => `mfs ${text}`), "exit"];
    await inTerminal(cluster, `PS1='ready> ' ${command}`, [["ready> ", `${lines.join("\n")}\n`]]);
    const typed = readFileSync(`${cluster.root}/typed`, "utf8");
    expect(typed.replaceAll("/>", ">")).toBe(COMPLETED.map((words) => `<${words}>\n`).join(""));
  });
}

test.runIf(process.env.CI || existsSync("/usr/bin/fish"))("fish completes", async () => {
  const cluster = typing();
  const asks = TYPED.map((text) => `complete -C 'mfs ${text.trim()}'`).join("; ");
  const output = await cluster.shell(`PATH=$PWD/bin:$PATH fish --no-config -c "mfs completion fish | source; ${asks}"`);
  expect(
    output
      .replace(/\/?(\t.*)?$/gm, "")
      .trim()
      .split("\n"),
  ).toEqual(COMPLETED.map((words) => words.split(" ").at(-1)));
});

describeMounted("setting up", () => {
  test("a server is remembered by name, with the XDG folders as defaults", async () => {
    const cluster = Cluster.forTest();
    await cluster.start([...MFS, "server", "--listen", "127.0.0.1:0"]).printed(/listening/);
    expect(existsSync(`${cluster.root}/share/mfs/server`)).toBe(true);
    const [url, other] = [await cluster.succeed("invite", "ada"), await cluster.succeed("invite", "bob")];
    await cluster.shell(`mkdir -p config/mfs; echo 'cache-size = "7MB"' > config/mfs/config.toml`);
    expect((await cluster.mfs("mount", url)).code).toBe(2);
    expect(await cluster.succeed("mount", url, "a/my work", "--daemon")).toContain("mfs mount my-work --daemon");
    await cluster.shell("mkdir -p 'b/my work/old'");
    expect(await cluster.mfs("mount", other, "b/my work", "--daemon")).toMatchObject({
      stdout: expect.stringContaining("mfs mount my-work-2 --daemon"),
      stderr: expect.stringContaining("hides the files"),
    });
    expect(statSync(`${cluster.root}/state/mfs/servers/my-work.json`).mode & 0o777).toBe(0o600);
    await cluster.succeed("unmount", "my-work");
    const listing = await cluster.succeed("servers", "--json");
    expect(JSON.parse(listing)).toMatchObject([
      { name: "my-work", mountPoint: `${cluster.root}/a/my work`, isMounted: false },
      { name: "my-work-2", isMounted: true },
    ]);
    expect(listing).not.toContain(parseInvitation(url).token.toString("base64url"));

    expect(await cluster.mfs("mount", "my-wrok")).toMatchObject(failing('did you mean "my-work"'));
    expect(await cluster.mfs("mount", url, "c", "--name", "my-work-2")).toMatchObject(failing("another URL"));
    expect(await cluster.mfs("mount", url, "c", "--name", "../up")).toMatchObject(failing("--name cannot be"));
    expect(await cluster.succeed("fsck", "--cache-dir", "my-work")).toContain("No problems");
    await cluster.succeed("mount", "my-work", "--daemon");
    expect(JSON.parse(await cluster.succeed("status", "a/my work", "--json")).cache.limitBytes).toBe(7 * 2 ** 20);

    writeFileSync(`${cluster.root}/state/mfs/servers/my-work.json`, "{");
    expect(await cluster.mfs("mount", "my-work")).toMatchObject(failing("is damaged"));
    await cluster.succeed("forget", "my-work");
    expect(await cluster.succeed("servers")).toMatch(/^my-work-2 +127\.0\.0\.1:\d+ .* mounted\n$/);
  });

  test("in a terminal, status --watch redraws until q, and sync has a bar", async () => {
    const cluster = await typing().startServer();
    const laptop = await cluster.mount("laptop", "--link", "32KB/s,20ms");
    await cluster.shell("head -c 20M /dev/urandom > big", laptop.path);
    const watched = await inTerminal(cluster, "mfs status laptop --watch", [
      ["q quits", ""],
      ["q quits", "q"],
    ]);
    expect(watched.code).toBe(0);
    expect(watched.stdout).toContain("\x1b[33m  unsent");
    expect(watched.stdout).toMatch(/ to go/);
    expect([watched.stdout.startsWith("\x1b[?1049h"), watched.stdout.endsWith("\x1b[?1049l")]).toEqual([true, true]);
    expect((await inTerminal(cluster, "NO_COLOR=1 mfs status laptop", [])).stdout).not.toContain("\x1b");
    const { stdout } = await inTerminal(cluster, "exec mfs sync laptop", [[" left: ", "\x03"]]);
    expect(stdout).toMatch(/\[[#-]{20}\] \d+%, \d+ \w+ left: \d+ updates? \([\d.]+ MB\) to send at /);
  });

  test("doctor looks only at servers that are given or remembered, and uses up no invitation", async () => {
    const cluster = await Cluster.serving();
    const doctor = async (...words: string[]) => {
      const findings: Finding[] = JSON.parse((await cluster.mfs("doctor", "--json", ...words)).stdout);
      return findings
        .filter(({ check }) => check !== "disk")
        .map(({ check, status }) => `${check} ${status}`)
        .join(", ");
    };
    const silent = createSocket("udp4").bind(0, "127.0.0.1");
    onTestFinished(() => void silent.close());
    await once(silent, "listening");
    const unanswered = cluster.mfs("doctor", `127.0.0.1:${silent.address().port}`);
    const url = await cluster.invite("ada");
    const wrongKey = doctor(formatInvitation({ ...parseInvitation(url), serverKey: Buffer.alloc(32, 9) }));
    expect(await doctor()).toBe("fuse ok, sqlite ok, udp skipped");
    expect(await doctor(url)).toBe("fuse ok, sqlite ok, udp ok, mtu ok, server ok");
    expect(await wrongKey).toContain("server failure");
    expect(await unanswered).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/no answer from .*\n +-> .*UDP port/),
    });

    const mount = cluster.start([...MFS, "mount", url, "work"]);
    await mount.printed(/again/);
    await mount.kill();
    await cluster.shell("mkdir -p config/mfs; echo 'delta = true' > config/mfs/config.toml");
    expect(await doctor()).toBe("fuse ok, sqlite ok, config failure, mount failure, udp ok, mtu ok, server ok");
    expect(await cluster.mfs("doctor", "wrok")).toMatchObject(failing('did you mean "work"'));
  });
});
