import { realpathSync } from "node:fs";
import { SetupError } from "../../protocol/errors.js";
import { ask } from "../control/ask.js";
import { allMounts, locate, type MountLocation, mountOf } from "../locate.js";
import { plural, print, printJson } from "../output.js";

interface Options {
  readonly json?: boolean;
}

/** The mount that is named, or that the working directory is in, or the only one. */
function chooseMount(path: string | undefined): MountLocation {
  if (path !== undefined) return locate(path);
  const mounts = allMounts();
  const mount = mountOf(".", mounts) ?? (mounts.length === 1 ? mounts[0] : undefined);
  if (mount) return mount;
  throw new SetupError('the working directory is not in an MFS mount; name one of those that "mfs status" lists');
}

export async function create(name: string, paths: readonly string[], { json }: Options): Promise<void> {
  if (paths.includes("")) throw new SetupError("a path is empty; give files or folders in a mount");
  const mounts = allMounts();
  const places = paths.map((path) => locate(realpathSync.native(path), mounts));
  const [mount] = places;
  if (!mount || places.some(({ mountPoint }) => mountPoint !== mount.mountPoint))
    throw new SetupError("those paths are in different mounts; give files from one");
  const group = await ask(mount, { command: "makeGroup", name, paths: places.map(({ inner }) => inner) });
  if (json) printJson(group);
  else print(`The group ${name} has ${plural(group.members, "file")}.`);
}

export async function list(first: string | undefined, second: string | undefined, { json }: Options): Promise<void> {
  // A lone argument that does not look like a path is a name, unless it leads into a mount from outside.
  const isPath = (word: string): boolean => /\/|^\.\.?$/.test(word) || (!mountOf(".") && mountOf(word) !== undefined);
  const [path, name] =
    first !== undefined && second === undefined && !isPath(first) ? [undefined, first] : [first, second];
  const mount = chooseMount(path);
  if (name !== undefined) {
    const paths = await ask(mount, { command: "group", name });
    return json ? printJson({ name, paths }) : print(...paths);
  }
  const groups = await ask(mount, { command: "groups" });
  if (json) printJson(groups);
  else if (groups.length === 0) print('There are no groups. Make one with "mfs group create".');
  else print(...groups.map((group) => `${group.name}: ${plural(group.members, "file")}`));
}

export async function remove(name: string, path: string | undefined, { json }: Options): Promise<void> {
  await ask(chooseMount(path), { command: "removeGroup", name });
  if (json) printJson({ name, removed: true });
  else print(`Removed the group ${name}. Its files are untouched.`);
}
