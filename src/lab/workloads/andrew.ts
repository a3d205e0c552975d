/** The Andrew benchmark of Howard and others (1988), on a synthetic source tree of its size. */
import type { SeededRandom } from "../../platform/simulated/seeded-random.js";
import type { Folder } from "../testbed/testbed.js";
import { build, makeProject, type Project } from "./compile.js";
import { bytesOf, KB, scaled } from "./contents.js";
import { type Desk, makeDirectories, readChecked, secondsOf, wrongContents } from "./program.js";

/** The compiler's time for each source file. */
export const MAKE_MS_PER_UNIT = 50;

export const PHASES = ["MakeDir", "Copy", "ScanDir", "ReadAll", "Make"] as const;
export type Phase = (typeof PHASES)[number];

export function andrewProject(random: SeededRandom, scale: number): Project {
  const files = scaled(70, scale);
  return makeProject(random, { directories: 5, files, bytes: (200 * KB * files) / 70 });
}

/** The size of a tree, from the status of each file in it. */
async function scan(folder: Folder, directory: string): Promise<number> {
  let bytes = 0;
  for (const name of await folder.readdir(directory)) {
    const path = `${directory}/${name}`;
    const stat = await folder.stat(path);
    bytes += stat.isDirectory() ? await scan(folder, path) : stat.size;
  }
  return bytes;
}

/** The seconds that each phase takes. The target tree is in the desk's home. */
export async function runAndrew(desk: Desk, project: Project): Promise<Record<Phase, number>> {
  const { clock, folder, home } = desk;
  const { sources, units } = project;
  return {
    MakeDir: await secondsOf(clock, () => makeDirectories(folder, home, sources)),
    Copy: await secondsOf(clock, async () => {
      for (const file of sources) {
        await readChecked(folder, file);
        await folder.writeFile(`${home}/${file.path}`, file.data);
      }
    }),
    ScanDir: await secondsOf(clock, async () => {
      if ((await scan(folder, home)) !== bytesOf(sources)) throw wrongContents(home);
    }),
    ReadAll: await secondsOf(clock, async () => {
      for (const file of sources) await readChecked(folder, file, home);
    }),
    Make: await secondsOf(clock, () => build(desk, project, home, MAKE_MS_PER_UNIT * units.length)),
  };
}
