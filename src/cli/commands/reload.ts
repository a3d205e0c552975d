import { resolve } from "node:path";
import { parseConfig } from "../../cachemgr/config.js";
import { SetupError } from "../../protocol/errors.js";
import { ask } from "../control/ask.js";
import { defaultConfigPath } from "../directories.js";
import { readConfig } from "../inputs.js";
import { describeError } from "../lifetime.js";
import { locate, type MountLocation } from "../locate.js";
import { print, printJson, warn } from "../output.js";

/** Such a path named something else in the process that first read it. */
const DESCRIPTOR = /^\/(dev\/stdin$|dev\/fd\/|proc\/)/;

/** This command reads the file, since it may be a pipe, or in the mount, which the mount's own process must not touch. */
function readChecked(path: string): Buffer {
  try {
    const contents = readConfig(path);
    parseConfig(contents, path);
    return contents;
  } catch (error) {
    throw new SetupError(`the mount keeps its settings: ${describeError(error)}`);
  }
}

async function lastLoaded(mount: MountLocation): Promise<string> {
  const path = (await ask(mount, { command: "configPath" })) ?? defaultConfigPath();
  if (path !== undefined && !DESCRIPTOR.test(path)) return path;
  throw new SetupError(`${mount.mountPoint} has no configuration file to read again; give one with --config`);
}

export async function run(directory: string, { config, json }: { config?: string; json?: boolean }): Promise<void> {
  const mount = locate(directory);
  const path = config === undefined ? await lastLoaded(mount) : resolve(config);
  const result = await ask(mount, { command: "reload", path, contents: readChecked(path).toString("base64") });
  const { changed, overridden } = result;
  if (json) return printJson({ config: path, ...result });
  print(`Loaded ${path}. ${changed.length > 0 ? `Changed: ${changed.join(", ")}.` : "Nothing changed."}`);
  for (const key of overridden) warn(`${key} stays as the mount's --${key} set it; mount again to change that`);
}
