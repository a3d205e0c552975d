/** The commands of administration. Like the others, each loads its code only when it runs. */
import { InvalidArgumentError } from "commander";
import { parseBytes } from "../../platform/units.js";
import { dataOption, parseLifetimeMs, parsePath } from "../arguments.js";
import type { Command } from "../command.js";

const IN_VOLUME = "any path in the volume";

function leaf(parent: Command, name: string, description: string): Command {
  return parent.command(name).description(description).option("--json", "report in JSON");
}

/** For a command that names no path. */
function pathless(parent: Command, name: string, description: string): Command {
  return leaf(parent, name, description).option(
    "--mount <dir>",
    "an administrator's mount (default: the working directory's, or the only one)",
    parsePath,
  );
}

function parseCount(text: string): number {
  if (!/^\d{1,6}$/.test(text)) throw new InvalidArgumentError("Give a whole number.");
  return Number(text);
}

function parseQuota(text: string): number | "none" {
  try {
    return text === "none" ? text : parseBytes(text);
  } catch {
    throw new InvalidArgumentError("Give a size with a unit, such as 20GB, or none.");
  }
}

function addAccess(program: Command): void {
  const acl = program.command("acl").description("show and set who may do what in a folder");
  leaf(acl, "list", "show the access list that governs a folder or a file")
    .argument("<path>", "a folder or a file in a mount", parsePath)
    .example("mfs acl list ~/work/design")
    .action(async (path, options) => (await import("./access.js")).list(path, options));
  leaf(acl, "set", "set the rights of a user or a team in a folder")
    .argument("<path>", "a folder in a mount", parsePath)
    .argument("<who>", 'a user, a team, or "everyone"')
    .argument(
      "<rights>",
      "of r (read), l (list), i (insert), d (delete), w (write), k (lock), a (administer); or none, read, write, all",
    )
    .option("--deny", "set what they are denied, whatever else gives it")
    .option("--only", "remove every other entry")
    .option("-R, --recursive", "in every folder below too")
    .example("mfs acl set ~/work/design designers write --only", "a folder for one team")
    .example("mfs acl set ~/work/design bob w --deny", "though not for Bob to change")
    .action(async (path, who, rights, options) => (await import("./access.js")).set(path, who, rights, options));
}

function addUsers(program: Command): void {
  const user = program.command("user").description("list, invite and remove users, and revoke their devices");
  pathless(user, "list", "list the users and their devices")
    .example("mfs user list")
    .action(async (options) => (await import("./people.js")).users(options));
  pathless(user, "invite", "print a URL that admits one device")
    .argument("<user>", "whose device it is; made if new")
    .option("--admin", "make the user an administrator")
    .option("--expires <time>", "how long it waits to be used (default: 30d)", parseLifetimeMs)
    .option("--address <host:port>", "where the device reaches the server (default: as this mount does)")
    .example("mfs user invite carol --expires 2d")
    .action(async (name, options) => (await import("./people.js")).invite(name, options));
  pathless(user, "revoke", "shut a device out at once")
    .argument("<device>", 'its name, from "mfs user list"')
    .example("mfs user revoke carols-laptop")
    .action(async (device, options) => (await import("./people.js")).revoke(device, options));
  for (const [how, description] of [
    ["promote", "make a user an administrator"],
    ["demote", "make an administrator an ordinary user"],
    ["remove", "remove a user, and revoke all their devices and invitations"],
  ] as const) {
    pathless(user, how, description)
      .argument("<user>", "their name")
      .example(`mfs user ${how} carol`)
      .action(async (name, options) => (await import("./people.js")).changeUser(name, how, options));
  }
}

function addTeams(program: Command): void {
  const team = program.command("team").description("make and change teams of users and of other teams");
  pathless(team, "list", "list the teams and their members")
    .example("mfs team list")
    .action(async (options) => (await import("./people.js")).teams(options));
  for (const [how, description, members] of [
    ["create", "make a team", "[member...]"],
    ["add", "put users or teams in a team", "<member...>"],
    ["drop", "take users or teams out of a team", "<member...>"],
  ] as const) {
    pathless(team, how, description)
      .argument("<team>", "its name")
      .argument(members, "users and teams")
      .example(`mfs team ${how} designers alice bob`)
      .action(async (name, members, options) =>
        (await import("./people.js")).changeTeam({ team: name, how, members }, options),
      );
  }
  pathless(team, "remove", "remove a team")
    .argument("<team>", "its name")
    .example("mfs team remove designers")
    .action(async (name, options) => (await import("./people.js")).changeTeam({ team: name, how: "remove" }, options));
}

function addVolumes(program: Command): void {
  const volume = program.command("volume").description("make, attach, move, release and remove volumes");
  pathless(volume, "list", "list the volumes, with their paths, sizes and servers")
    .example("mfs volume list")
    .action(async (options) => (await import("./volumes.js")).list(options));
  pathless(volume, "create", "make a volume, and attach it")
    .argument("<name>", "the volume")
    .argument("[path]", "where to attach it; it must not exist", parsePath)
    .option("--server <host:port>", "which of several servers gets it (default: the one that has fewest)")
    .example("mfs volume create design ~/work/design")
    .action(async (name, path, options) => (await import("./volumes.js")).create(name, path, options));
  leaf(volume, "attach", "give a volume a path")
    .argument("<name>", "the volume")
    .argument("<path>", "a path in a mount that does not exist", parsePath)
    .example("mfs volume attach design ~/work/archive/design")
    .action(async (name, path, options) => (await import("./volumes.js")).attach(name, path, options));
  leaf(volume, "detach", "take a volume's path away, and keep its files")
    .argument("<path>", "where it is attached", parsePath)
    .example("mfs volume detach ~/work/design")
    .action(async (path, options) => (await import("./volumes.js")).detach(path, options));
  pathless(volume, "rename", "give a volume another name")
    .argument("<name>", "the volume")
    .argument("<to>", "its new name")
    .example("mfs volume rename design design-2026")
    .action(async (name, to, options) => (await import("./volumes.js")).rename(name, to, options));
  pathless(volume, "remove", "detach and delete a volume")
    .argument("<name>", "the volume")
    .option("--force", "although it holds files or snapshots")
    .example("mfs volume remove scratch --force")
    .action(async (name, options) => (await import("./volumes.js")).remove(name, options));
  pathless(volume, "move", "hand a volume to another server, while it is in use")
    .argument("<name>", "the volume")
    .argument("<server>", 'its address, from "mfs volume list"')
    .example("mfs volume move design b.example.org:7600")
    .action(async (name, server, options) => (await import("./volumes.js")).move(name, server, options));
  leaf(volume, "release", "show a snapshot as a read-only volume, in the place of its last release")
    .argument("<path>", IN_VOLUME, parsePath)
    .argument("<snapshot>", "one of its snapshots")
    .argument("<to>", "a path that does not exist, or that of an earlier release", parsePath)
    .option("--name <name>", "what to call a new read-only volume (default: the last part of its path)")
    .example("mfs volume release ~/work/staging v2 ~/work/tools")
    .action(async (path, snapshot, to, options) => (await import("./volumes.js")).release(path, snapshot, to, options));
  leaf(volume, "rollback", "show a read-only volume's previous release again")
    .argument("<path>", "where it is attached", parsePath)
    .example("mfs volume rollback ~/work/tools")
    .action(async (path, options) => (await import("./volumes.js")).rollBack(path, options));
  leaf(program, "quota", "show or set a volume's quota")
    .argument("<path>", IN_VOLUME, parsePath)
    .argument("[size]", "such as 20GB, or none", parseQuota)
    .example("mfs quota ~/work/design 20GB")
    .action(async (path, size, options) => (await import("./volumes.js")).quota(path, size, options));
}

function addSnapshots(program: Command): void {
  const snapshot = program.command("snapshot").description("take, list and remove a volume's snapshots");
  for (const [how, description] of [
    ["create", "take a snapshot, which appears in .snapshots in the volume's root"],
    ["remove", "remove a snapshot"],
  ] as const) {
    leaf(snapshot, how, description)
      .argument("<path>", IN_VOLUME, parsePath)
      .argument("<name>", "the snapshot")
      .example(`mfs snapshot ${how} ~/work/design before-review`)
      .action(async (path, name, options) => (await import("./snapshots.js"))[how](path, name, options));
  }
  leaf(snapshot, "list", "list a volume's snapshots")
    .argument("<path>", IN_VOLUME, parsePath)
    .example("mfs snapshot list ~/work/design")
    .action(async (path, options) => (await import("./snapshots.js")).list(path, options));
  leaf(snapshot, "keep", "take a snapshot every day, and keep the last few")
    .argument("<path>", IN_VOLUME, parsePath)
    .argument("<count>", "how many; 0 takes no more", parseCount)
    .example("mfs snapshot keep ~/work/design 14")
    .action(async (path, count, options) => (await import("./snapshots.js")).keep(path, count, options));
}

function addBackups(program: Command): void {
  leaf(program, "backup", "write a dump of a volume, while it is in use")
    .argument("<path>", IN_VOLUME, parsePath)
    .argument("<file>", "the dump, outside the mount; it must not exist", parsePath)
    .option("--since <file>", "leave out the contents that this earlier dump has", parsePath)
    .example("mfs backup ~/work/design sunday.dump")
    .example("mfs backup ~/work/design monday.dump --since sunday.dump", "an incremental one")
    .action(async (path, file, options) => (await import("./backups.js")).backUp(path, file, options));
  leaf(program, "restore", "verify dumps, and load them as a new volume or into an empty one")
    .usage("[options] <dump...> <path>")
    .argument("<paths...>", "a full dump, any later ones in turn, and then a new path or the root of an empty volume")
    .option("--name <name>", "what to call a new volume (default: the last part of its path)")
    .example("mfs restore sunday.dump monday.dump ~/work/design-restored")
    .action(async (paths, options) => (await import("./backups.js")).restore(paths, options));
  leaf(program, "migrate", "copy a stopped single server's data into stores that several can share")
    .addOption(dataOption("the server's data"))
    .requiredOption("--meta <url>", "an empty PostgreSQL database, as postgres://USER@HOST/DATABASE")
    .requiredOption("--chunks <url>", "s3://BUCKET/PREFIX, or a shared folder", parsePath)
    .example("mfs migrate --data /srv/mfs --meta postgres://mfs@db.example.org/mfs --chunks s3://files/mfs")
    .action(async (options) => (await import("./backups.js")).migrate(options));
}

export function addAdminCommands(program: Command): void {
  for (const add of [addAccess, addUsers, addTeams, addVolumes, addSnapshots, addBackups]) add(program);
}
