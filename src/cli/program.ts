/** The command line's grammar. Each command's code is loaded only when it runs, so that short ones start quickly. */
import { readFileSync } from "node:fs";
import { Argument, CommanderError, Option } from "commander";
import { didYouMean } from "../platform/spelling.js";
import { SetupError } from "../protocol/errors.js";
import { addAdminCommands } from "./admin/grammar.js";
import { dataOption, parseLifetimeMs, parsePath, parseTimeoutMs } from "./arguments.js";
import { Command, commandNamedBy, fullName } from "./command.js";
import { addLabCommands } from "./lab/grammar.js";
import { addObserving } from "./observing-grammar.js";
import { wantsColour } from "./output.js";

function addServerCommands(program: Command): void {
  program
    .command("try")
    .description("start a server and two mounts on this machine, to try MFS out")
    .argument("[dir]", "where to put them (default: ~/.local/share/mfs/try)", parsePath)
    .option("--link <spec>", "the laptop's link", "256KB/s,50ms")
    .example("mfs try")
    .example("mfs try /tmp/demo --link 3g", "elsewhere, and on a cellular link")
    .action(async (dir, options) => (await import("./commands/try.js")).run(dir, options));
  program
    .command("server")
    .description("serve files, in the foreground")
    .addOption(dataOption("where the server keeps everything; made if missing"))
    .option("--listen <host:port>", "the UDP address (default: port 7600 on every address)")
    .option("--meta <url>", "share metadata with other servers, in postgres://USER@HOST/DATABASE; remembered in --data")
    .option("--chunks <url>", "and contents, in s3://BUCKET/PREFIX or a shared folder", parsePath)
    .option("--advertise <host:port>", "where the others send clients to reach this one (default: where it listens)")
    .example("mfs server")
    .example("mfs server --data /srv/mfs --listen [::]:7700", "another folder and port")
    .action(async (options) => (await import("./commands/server.js")).run(options));
  program
    .command("invite")
    .description("print a URL that admits one device")
    .argument("<user>", "whose device it is; made if new")
    .addOption(dataOption("the server's data"))
    .option("--admin", "make the user an administrator")
    .option("--address <host:port>", "where the device reaches the server (default: where it listens)")
    .option("--expires <time>", "how long it waits to be used (default: 30d)", parseLifetimeMs)
    .example("mfs invite alice")
    .example("mfs invite bob --admin --address files.example.org:7600", "behind NAT, or to use a host name")
    .action(async (user, options) => (await import("./commands/invite.js")).run(user, options));
}

function addMountCommands(program: Command): void {
  program
    .command("mount")
    .description("mount a server, and remember it; after the first time, offline too")
    .argument("<server>", 'the URL that "mfs invite" printed, or a remembered name')
    .argument("[dir]", "the mount point; made if missing (default: where it was last mounted)", parsePath)
    .option("--name <name>", "remember it as this (default: the mount point's name, unless --cache-dir is given)")
    .option("--cache-dir <dir>", "the cache (default: one for each URL, in ~/.local/state/mfs)", parsePath)
    .option("--cache-size <size>", "the cache's limit (default: 10GB)")
    .option("--config <file>", "settings, in TOML (default: ~/.config/mfs/config.toml, if it exists)", parsePath)
    .option("--link <spec>", "throttle this mount, such as 256KB/s,50ms or 3g")
    .option("--daemon", "go into the background once the mount is ready")
    .option("--allow-other", "let other local users in, as the files' modes allow")
    .option("--read-only", "refuse all changes")
    .option("--record <file>", "write a trace of what programs do, for replay and tune; .gz compresses it", parsePath)
    .example("mfs mount mfs://HOST:7600/KEY/TOKEN ~/work --daemon", "the first time")
    .example("mfs mount work --daemon", "from then on")
    .action(async (server, dir, options) => (await import("./commands/mount.js")).mount(server, dir, options));
  program
    .command("sync")
    .description("wait until the server has everything")
    .argument("<dir>", "any path in a mount", parsePath)
    .option("--timeout <seconds>", "give up after this long", parseTimeoutMs)
    .option("--json", "report in JSON")
    .example("mfs sync ~/work")
    .example("mfs sync ~/work --timeout 2min && systemctl suspend", "sleep once it is all sent")
    .action(async (dir, options) => (await import("./commands/sync.js")).run(dir, options));
  program
    .command("reload")
    .description("give a running mount its configuration again, or a new one")
    .argument("<dir>", "any path in a mount", parsePath)
    .option("--config <file>", "settings, in TOML (default: the file that the mount last loaded)", parsePath)
    .option("--json", "report in JSON")
    .example("mfs reload ~/work --config tuned.toml")
    .action(async (dir, options) => (await import("./commands/reload.js")).run(dir, options));
  program
    .command("unmount")
    .alias("umount")
    .description("unmount, send what can be sent, and say what remains")
    .argument("<dir>", "the mount point, or a remembered name", parsePath)
    .option("--timeout <seconds>", "send for at most this long (default: 60)", parseTimeoutMs)
    .option("--force", "unmount although programs use it; what they have written is kept")
    .option("--json", "report in JSON")
    .example("mfs unmount ~/work")
    .example("mfs unmount ~/work --timeout 0", "at once, and leave the rest for the next mount")
    .action(async (dir, options) => (await import("./commands/unmount.js")).run(dir, options));
  program
    .command("status")
    .description("show the link, the queues, what is unsent, the cache, pins and conflicts")
    .argument("[path]", "a path in a mount, to learn if it is safe to take offline (default: every mount)", parsePath)
    .option("--data <dir>", "report on the server that runs on this data, in place of a mount", parsePath)
    .option("--count", "wait for that answer, however large the tree")
    .option("--watch", "keep it on the screen, until q or Ctrl-C; in a pipe, repeat it every second")
    .option("--json", "report in JSON")
    .example("mfs status --watch")
    .example("mfs status ~/work/project", "is this folder safe to take offline?")
    .action(async (dir, options) => (await import("./commands/status.js")).run(dir, options));
}

function addFileCommands(program: Command): void {
  program
    .command("conflicts")
    .description("list conflicts, or settle one")
    .argument("[path]", "a folder or a file in a mount (default: every mount)", parsePath)
    .addOption(new Option("--keep <side>", "settle the conflict at PATH").choices(["copy", "original", "both"]))
    .option("--json", "report in JSON")
    .example("mfs conflicts ~/work")
    .example("mfs conflicts ~/work/plan.conflict-*.dwg --keep copy", "put the conflict copy in place of the original")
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
      .example(`mfs ${name} ~/work/project`)
      .action(async (path, options) => (await import("./commands/share.js")).run(path, status, options));
  }
  program
    .command("discard")
    .description("give up the changes that the server has refused")
    .argument("<dir>", "any path in a mount", parsePath)
    .option("--yes", "do it; without this it only names the files")
    .option("--json", "report in JSON")
    .example("mfs discard ~/work --yes")
    .action(async (dir, options) => (await import("./commands/discard.js")).run(dir, options));
  program
    .command("rescue")
    .description("copy unsent files out of a cache that is not mounted")
    .argument("<cache>", "the cache directory, or its server's remembered name or URL", parsePath)
    .argument("<dir>", "where to put them; nothing in it is overwritten", parsePath)
    .option("--json", "report in JSON")
    .example("mfs rescue work ~/rescued")
    .action(async (cache, dir, options) => (await import("./commands/rescue.js")).run(cache, dir, options));
  program
    .command("fsck")
    .description("verify a server's data or a cache")
    .option("--data <dir>", "a server's data", parsePath)
    .addOption(
      new Option("--cache-dir <cache>", "a cache, or its server's name or URL").argParser(parsePath).conflicts("data"),
    )
    .option("--json", "report in JSON")
    .example("mfs fsck --data ~/.local/share/mfs/server")
    .example("mfs fsck --cache-dir work")
    .action(async (options) => (await import("./commands/fsck.js")).run(options));
}

function addAheadCommands(program: Command): void {
  program
    .command("pin")
    .description("fetch a file or a tree, and keep it current for use offline")
    .argument("<path>", "a file or a folder in a mount", parsePath)
    .option("--no-wait", "return once it is known to fit, and fetch in the background")
    .option("--json", "report in JSON")
    .example("mfs pin ~/work/project")
    .action(async (path, options) => (await import("./commands/pin.js")).pin(path, options));
  program
    .command("unpin")
    .description("let a pinned file or tree be evicted again")
    .argument("<path>", "what was pinned", parsePath)
    .option("--json", "report in JSON")
    .example("mfs unpin ~/work/project")
    .action(async (path, options) => (await import("./commands/pin.js")).unpin(path, options));
  const group = program.command("group").description("make, list and remove groups of files that are used together");
  const mount = "any path in a mount (default: the working directory's mount, or the only one)";
  group
    .command("create")
    .description("make a group, in place of any of that name")
    .argument("<name>", "the group")
    .argument("<path...>", "files, in the order of their use; a folder stands for the files under it")
    .option("--json", "report in JSON")
    .example("mfs group create thesis ~/work/thesis.tex ~/work/figures")
    .action(async (name, paths, options) => (await import("./commands/group.js")).create(name, paths, options));
  group
    .command("list")
    .description("list the groups, or the files of one")
    .argument("[dir]", mount, parsePath)
    .argument("[name]", "a group")
    .option("--json", "report in JSON")
    .example("mfs group list ~/work")
    .example("mfs group list ~/work thesis", "the files of one")
    .action(async (dir, name, options) => (await import("./commands/group.js")).list(dir, name, options));
  group
    .command("remove")
    .description("remove a group, and leave its files")
    .argument("<name>", "the group")
    .argument("[dir]", mount, parsePath)
    .option("--json", "report in JSON")
    .example("mfs group remove thesis ~/work")
    .action(async (name, dir, options) => (await import("./commands/group.js")).remove(name, dir, options));
}

function addSetupCommands(program: Command): void {
  program
    .command("doctor")
    .description("check FUSE, disk space, and UDP and the MTU on the way to a server, and say what to do")
    .argument("[server]", "a remembered name, a URL or HOST:PORT (default: every remembered server)")
    .option("--cache-dir <dir>", "check this cache's disk and mount (default: each server's)", parsePath)
    .option(
      "--data <dir>",
      "check the disk of a server's data (default: ~/.local/share/mfs/server, if it exists)",
      parsePath,
    )
    .option("--json", "report in JSON")
    .example("mfs doctor")
    .example("mfs doctor files.example.org:7600", "before you have an invitation")
    .action(async (server, options) => (await import("./commands/doctor.js")).run(server, options));
  program
    .command("servers")
    .description("list the remembered servers")
    .option("--json", "report in JSON")
    .example("mfs servers")
    .action(async (options) => (await import("./commands/servers.js")).list(options));
  program
    .command("forget")
    .description("forget a server's name and URL, and leave its cache")
    .argument("<server>", "a remembered name")
    .option("--json", "report in JSON")
    .example("mfs forget work")
    .action(async (name, options) => (await import("./commands/servers.js")).remove(name, options));
  program
    .command("completion")
    .description("print a script with which a shell completes these commands")
    .addArgument(new Argument("<shell>", "the shell").choices(["bash", "zsh", "fish"]))
    .example("source <(mfs completion bash)", "in ~/.bashrc, and likewise in ~/.zshrc after compinit")
    .example("mfs completion fish > ~/.config/fish/completions/mfs.fish")
    .action((shell) => void process.stdout.write(readPackaged(`system/completion/mfs.${shell}`)));
  program
    .command("complete", { hidden: true })
    .description("say what may come next, for the scripts of mfs completion")
    .argument("[words...]", "the words so far")
    .example("mfs complete -- mount --da")
    .action(async (words) => (await import("./completion.js")).printCompletions(program, words));
}

function readPackaged(path: string): string {
  return readFileSync(new URL(`../../${path}`, import.meta.url), "utf8");
}

export function buildProgram(): Command {
  const manifest: { version: string } = JSON.parse(readPackaged("package.json"));
  const program = new Command("mfs")
    .description("A network file system for laptops: local speed on a bad link or none")
    .version(manifest.version)
    .example("mfs try", "a server and two mounts on this machine")
    .example("mfs mount --help", "any command's options, with examples")
    .configureOutput({ outputError: () => {}, getOutHasColors: wantsColour, getErrHasColors: () => false })
    .configureHelp({ styleTitle: (title) => `\x1b[1m${title}\x1b[0m`, subcommandTerm: (command) => command.name() })
    .exitOverride();
  addServerCommands(program.commandsGroup("Serving:"));
  addMountCommands(program.commandsGroup("Mounting:"));
  addObserving(program);
  addAheadCommands(program.commandsGroup("Files:"));
  addFileCommands(program);
  addAdminCommands(program.commandsGroup("Administration:"));
  addLabCommands(program.commandsGroup("The lab:"));
  addSetupCommands(program.commandsGroup("This machine:"));
  return program.helpCommand("help [command]", "show a command's help");
}

/** Commander suggests commands and options, and only lists choices. */
function describeMistake({ message }: CommanderError): string {
  const [, typed = "", choices = ""] = /'([^']*)' is invalid.* Allowed choices are (.*)\.$/.exec(message) ?? [];
  const cause = message.replace(/^error: |\.$/g, "").replace("\n(Did", " (did");
  return cause + (choices ? didYouMean(typed, choices.split(", ")) : "");
}

export async function runProgram(argv: readonly string[]): Promise<void> {
  const program = buildProgram();
  try {
    await program.parseAsync(argv);
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    process.exitCode = error.exitCode === 0 ? 0 : 2;
    if (error.exitCode === 0 || error.code === "commander.help") return;
    const { command } = commandNamedBy(program, argv.slice(2));
    throw new SetupError(`${describeMistake(error)}; see "${fullName(command)} --help"`);
  }
}
