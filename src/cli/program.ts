/** The command line's grammar. Each command's code is loaded only when it runs, so that short ones start quickly. */
import { readFileSync } from "node:fs";
import { Command, CommanderError, Option } from "commander";
import { SetupError } from "../protocol/errors.js";
import { parsePath, parseTimeoutMs } from "./arguments.js";
import { addLabCommands } from "./lab/grammar.js";

function addServerCommands(program: Command): void {
  program
    .command("try")
    .description("start a server and two mounts on this machine, to try MFS out")
    .argument("[dir]", "where to put them (default: ~/.local/share/mfs/try)", parsePath)
    .option("--link <spec>", "the laptop's link", "256KB/s,50ms")
    .action(async (dir, options) => (await import("./commands/try.js")).run(dir, options));
  program
    .command("server")
    .description("serve files, in the foreground")
    .requiredOption("--data <dir>", "where the server keeps everything; made if missing", parsePath)
    .option("--listen <host:port>", "the UDP address (default: port 7600 on every address)")
    .action(async (options) => (await import("./commands/server.js")).run(options));
  program
    .command("invite")
    .description("print a URL that admits one device")
    .argument("<user>")
    .requiredOption("--data <dir>", "the server's data", parsePath)
    .option("--admin", "make the user an administrator")
    .option("--address <host:port>", "where the device reaches the server (default: where it listens)")
    .action(async (user, options) => (await import("./commands/invite.js")).run(user, options));
}

function addMountCommands(program: Command): void {
  program
    .command("mount")
    .description("mount a server; the same URL mounts again, offline too")
    .argument("<url>", 'what "mfs invite" printed')
    .argument("<dir>", "the mount point; made if missing", parsePath)
    .option("--cache-dir <dir>", "the cache (default: one for each URL, in ~/.local/state/mfs)", parsePath)
    .option("--cache-size <size>", "the cache's limit (default: 10GB)")
    .option("--config <file>", "settings, in TOML", parsePath)
    .option("--link <spec>", "throttle this mount, such as 256KB/s,50ms or 3g")
    .option("--daemon", "go into the background once the mount is ready")
    .option("--allow-other", "let other local users in, as the files' modes allow")
    .option("--read-only", "refuse all changes")
    .option("--record <file>", "write a trace of what programs do, for replay and tune; .gz compresses it", parsePath)
    .action(async (url, dir, options) => (await import("./commands/mount.js")).run(url, dir, options));
  program
    .command("sync")
    .description("wait until the server has everything")
    .argument("<dir>", "any path in a mount", parsePath)
    .option("--timeout <seconds>", "give up after this long", parseTimeoutMs)
    .option("--json", "report in JSON")
    .action(async (dir, options) => (await import("./commands/sync.js")).run(dir, options));
  program
    .command("reload")
    .description("give a running mount its configuration again, or a new one")
    .argument("<dir>", "any path in a mount", parsePath)
    .option("--config <file>", "settings, in TOML (default: the file that the mount last loaded)", parsePath)
    .option("--json", "report in JSON")
    .action(async (dir, options) => (await import("./commands/reload.js")).run(dir, options));
  program
    .command("unmount")
    .alias("umount")
    .description("unmount, send what can be sent, and say what remains")
    .argument("<dir>", "the mount point", parsePath)
    .option("--timeout <seconds>", "send for at most this long (default: 60)", parseTimeoutMs)
    .option("--force", "unmount although programs use it; what they have written is kept")
    .option("--json", "report in JSON")
    .action(async (dir, options) => (await import("./commands/unmount.js")).run(dir, options));
  program
    .command("status")
    .description("show the link, the queues, what is unsent, the cache, pins and conflicts")
    .argument("[path]", "a path in a mount, to learn if it is safe to take offline (default: every mount)", parsePath)
    .option("--count", "wait for that answer, however large the tree")
    .option("--watch", "repeat every second")
    .option("--json", "report in JSON")
    .action(async (dir, options) => (await import("./commands/status.js")).run(dir, options));
}

function addFileCommands(program: Command): void {
  program
    .command("conflicts")
    .description("list conflicts, or settle one")
    .argument("[path]", "a folder or a file in a mount (default: every mount)", parsePath)
    .addOption(new Option("--keep <side>", "settle the conflict at PATH").choices(["copy", "original", "both"]))
    .option("--json", "report in JSON")
    .action(async (path, options) => (await import("./commands/conflicts.js")).run(path, options));
  for (const [name, status, description] of [
    ["share", "shared", "mark a file or a tree as shared, so that its changes are announced and sent first"],
    ["unshare", "unshared", "mark a file or a tree as used by one device"],
  ] as const) {
    program
      .command(name)
      .description(description)
      .argument("<path>", "a file or a folder in a mount", parsePath)
      .option("--auto", "let the server decide again, from how it is used")
      .option("--json", "report in JSON")
      .action(async (path, options) => (await import("./commands/share.js")).run(path, status, options));
  }
  program
    .command("rescue")
    .description("copy unsent files out of a cache that is not mounted")
    .argument("<cache>", "the cache directory, or the URL of a mount with the default one", parsePath)
    .argument("<dir>", "where to put them; nothing in it is overwritten", parsePath)
    .option("--json", "report in JSON")
    .action(async (cache, dir, options) => (await import("./commands/rescue.js")).run(cache, dir, options));
  program
    .command("fsck")
    .description("verify a server's data or a cache")
    .option("--data <dir>", "a server's data", parsePath)
    .addOption(new Option("--cache-dir <dir>", "a cache, or its URL").argParser(parsePath).conflicts("data"))
    .option("--json", "report in JSON")
    .action(async (options) => (await import("./commands/fsck.js")).run(options));
}

function addAheadCommands(program: Command): void {
  program
    .command("pin")
    .description("fetch a file or a tree, and keep it current for use offline")
    .argument("<path>", "a file or a folder in a mount", parsePath)
    .option("--no-wait", "return once it is known to fit, and fetch in the background")
    .option("--json", "report in JSON")
    .action(async (path, options) => (await import("./commands/pin.js")).pin(path, options));
  program
    .command("unpin")
    .description("let a pinned file or tree be evicted again")
    .argument("<path>", "what was pinned", parsePath)
    .option("--json", "report in JSON")
    .action(async (path, options) => (await import("./commands/pin.js")).unpin(path, options));
  const group = program.command("group").description("make, list and remove groups of files that are used together");
  const mount = "any path in a mount (default: the working directory's mount, or the only one)";
  group
    .command("create")
    .description("make a group, in place of any of that name")
    .argument("<name>")
    .argument("<path...>", "files, in the order of their use; a folder stands for the files under it")
    .option("--json", "report in JSON")
    .action(async (name, paths, options) => (await import("./commands/group.js")).create(name, paths, options));
  group
    .command("list")
    .description("list the groups, or the files of one")
    .argument("[dir]", mount, parsePath)
    .argument("[name]", "a group")
    .option("--json", "report in JSON")
    .action(async (dir, name, options) => (await import("./commands/group.js")).list(dir, name, options));
  group
    .command("remove")
    .description("remove a group, and leave its files")
    .argument("<name>")
    .argument("[dir]", mount, parsePath)
    .option("--json", "report in JSON")
    .action(async (name, dir, options) => (await import("./commands/group.js")).remove(name, dir, options));
}

function version(): string {
  const manifest: { version: string } = JSON.parse(
    readFileSync(new URL("../../package.json", import.meta.url), "utf8"),
  );
  return manifest.version;
}

export function buildProgram(): Command {
  const program = new Command("mfs")
    .description("A network file system for laptops: local speed on a bad link or none")
    .version(version())
    .configureOutput({ outputError: () => {} })
    .exitOverride();
  addServerCommands(program);
  addMountCommands(program);
  addFileCommands(program);
  addAheadCommands(program);
  addLabCommands(program);
  return program;
}

export async function runProgram(argv: readonly string[]): Promise<void> {
  const program = buildProgram();
  try {
    await program.parseAsync(argv);
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    process.exitCode = error.exitCode === 0 ? 0 : 2;
    if (error.exitCode === 0 || error.code === "commander.help") return;
    const topic = program.commands.find((command) => [command.name(), command.alias()].includes(argv[2] ?? ""));
    const cause = error.message.replace(/^error: |\.$/g, "").replace("\n", " ");
    throw new SetupError(`${cause}; see "mfs ${topic ? `${topic.name()} ` : ""}--help"`);
  }
}
