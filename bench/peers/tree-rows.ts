/** Workloads on a tree of source files. */
import { cp } from "node:fs/promises";
import { setTimeout } from "node:timers/promises";
import type { Host } from "../../dist/lab/tc/index.js";
import { makeProject } from "../../dist/lab/workloads/compile.js";
import { KB, type KnownFile } from "../../dist/lab/workloads/contents.js";
import { wrongContents } from "../../dist/lab/workloads/program.js";
import { SeededRandom } from "../../dist/platform/simulated/seeded-random.js";
import type { Mounted } from "../rig/mounted.js";
import { checkFiles, fileOf, type Row, type Trial, writeFiles } from "./trial.js";

const GIT_SETTINGS = ["-c", "user.name=Bench", "-c", "user.email=bench@example.invalid"];
const PLAIN_ENVIRONMENT = { PATH: process.env.PATH, LC_ALL: "C", GIT_CONFIG_NOSYSTEM: "1" };

/** A program's output, whatever the user's own settings are. */
async function outputOf(host: Host, file: string, parameters: readonly string[]): Promise<string> {
  return (await host.exec(file, parameters, { env: PLAIN_ENVIRONMENT, extendEnv: false })).stdout;
}

function git(host: Host, directory: string, ...parameters: string[]): Promise<string> {
  return outputOf(host, "git", ["-C", directory, ...GIT_SETTINGS, ...parameters]);
}

function sourceTree(trial: Trial): readonly KnownFile[] {
  const files = trial.sized(200);
  return makeProject(new SeededRandom(1), { directories: 20, files, bytes: files * 10 * KB }).sources;
}

/** A local repository with one commit, packed. */
async function repositoryOf(trial: Trial, tree: readonly KnownFile[]): Promise<string> {
  const origin = trial.rig.folder("origin");
  await writeFiles(origin, tree);
  for (const words of ["init -q", "add .", "commit -qm First", "gc -q"])
    await git(trial.rig.far, origin, ...words.split(" "));
  return origin;
}

/** The time of a `grep -r`, which must find `tree`. */
async function searchSeconds(trial: Trial, { host, path }: Mounted, tree: readonly KnownFile[]): Promise<number> {
  const local = trial.rig.folder("local");
  await writeFiles(local, tree);
  // Every line matches, so the output shows every byte.
  const search = (root: string): Promise<string> => outputOf(host, "grep", ["-rn", "", `${root}/src`]);
  const sorted = (output: string, root: string): string => output.replaceAll(root, "").split("\n").sort().join("\n");
  let found = "";
  const seconds = await trial.timed(async () => {
    found = await search(path);
  });
  if (sorted(found, path) !== sorted(await search(local), local)) throw wrongContents("the tree");
  return seconds;
}

export const grep: Row = {
  name: "grep",
  title: "A source tree",
  link: "1MB/s,50ms",
  tuning: "slow",
  figures: [{ label: "a cold grep -r", unit: "s", better: "less" }],
  async *run(trial: Trial): AsyncGenerator<number> {
    const tree = sourceTree(trial);
    await trial.seed(tree);
    yield await searchSeconds(trial, await trial.client(), tree);
  },
};

export const behind: Row = {
  name: "behind",
  title: "After a colleague's edits",
  link: "1MB/s,50ms",
  tuning: "fresh",
  figures: [{ label: "a second grep -r", unit: "s", better: "less" }],
  async *run(trial: Trial): AsyncGenerator<number> {
    const tree = sourceTree(trial).slice(0, trial.sized(60));
    await trial.seed(tree);
    const client = await trial.client();
    await outputOf(client.host, "grep", ["-rc", "", `${client.path}/src`]);
    const edited = tree.map((file, index) => {
      const data = Buffer.concat([file.data, Buffer.from("/* Edited. */\n")]);
      return index % 3 === 0 ? { ...file, size: data.length, data } : file;
    });
    await trial.seed(edited.filter((file, index) => file !== tree[index]));
    await setTimeout(1000);
    yield await searchSeconds(trial, client, edited);
  },
};

export const gitWork: Row = {
  name: "git",
  title: "Git clone, edit, commit",
  link: "256KB/s,50ms",
  tuning: "slow",
  figures: [
    { label: "until git returns", unit: "s", better: "less" },
    { label: "until on the server", unit: "s", better: "less" },
  ],
  async *run(trial: Trial): AsyncGenerator<number> {
    const [tree, client] = [sourceTree(trial), await trial.client()];
    const [{ host }, clone, origin] = [client, `${client.path}/clone`, await repositoryOf(trial, tree)];
    const edited = tree.slice(0, 3).map((file) => ({ ...file, data: Buffer.from(`// Edited\n${file.data}`) }));
    const seconds = await trial.timed(async () => {
      await git(host, origin, "clone", "-q", "--no-local", origin, clone);
      await writeFiles(clone, edited);
      await git(host, clone, "commit", "-qam", "Second");
    });
    const drainSeconds = await trial.timed(() => client.commit());
    const head = await git(host, clone, "rev-parse", "HEAD");
    await trial.inOffice(async (office) => {
      const copy = `${office.path}/clone`;
      await git(office.host, copy, "fsck", "--full");
      if ((await git(office.host, copy, "rev-parse", "HEAD")) !== head) throw wrongContents("the repository");
      await checkFiles(copy, [...edited, ...tree.slice(edited.length)]);
    });
    yield* [seconds, seconds + drainSeconds];
  },
};

export const status: Row = {
  name: "status",
  title: "A colleague's repository",
  link: "1MB/s,200ms",
  tuning: "slow",
  figures: [{ label: "a cold git status", unit: "s", better: "less" }],
  async *run(trial: Trial): AsyncGenerator<number> {
    const origin = await repositoryOf(trial, sourceTree(trial));
    await writeFiles(origin, [fileOf("untracked", KB)]);
    await trial.inOffice(({ path }) => cp(origin, `${path}/work`, { recursive: true }));
    const { host, path } = await trial.client();
    let found = "";
    const seconds = await trial.timed(async () => {
      found = await git(host, `${path}/work`, "--no-optional-locks", "status", "--porcelain");
    });
    if (found !== "?? untracked") throw wrongContents("the repository");
    yield seconds;
  },
};
