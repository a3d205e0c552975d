/** The four workloads of the paper's section 3.4. Think times come from its Table 2, where the link held nothing up. */
import type { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { build, makeProject } from "./compile.js";
import { bytesOf, equalFiles, KB, MB, prose, scaled } from "./contents.js";
import { type Desk, type Program, readChecked, reader, type Site, think, writer } from "./program.js";

const GREPS_PER_FILE = 3;
const GREP_MS = 3;
const COPY_MS = 100;
const COMPILE_MS = 50_000;

export type MakeProgram = (random: SeededRandom, scale: number) => Program;

export const grep: MakeProgram = (random, scale) => {
  const files = equalFiles(random, "grep", scaled(256, scale), 8 * KB, prose);
  return {
    files,
    linkBytes: bytesOf(files),
    thinkMs: files.length * GREPS_PER_FILE * GREP_MS,
    // MFS would renew lapsed promises in one call. A new time stamp on each file makes it validate each, as the paper did.
    async warmUp(desk: Desk, site: Site): Promise<void> {
      await reader(files, 0).run(desk);
      const now = new Date(Number(desk.clock.wallNs() / 1_000_000n));
      await site.inOffice(async ({ folder }) => {
        for (const { path } of files) await folder.utimes(path, now, now);
      });
      await think(desk.clock, 1000);
    },
    async run({ clock, folder }: Desk): Promise<void> {
      for (const file of files)
        for (let count = 0; count < GREPS_PER_FILE; count++) {
          await readChecked(folder, file);
          await think(clock, GREP_MS);
        }
    },
  };
};

export const read: MakeProgram = (random, scale) => reader(equalFiles(random, "read", scaled(16, scale), MB), 0);

export const write: MakeProgram = (random, scale) =>
  writer(equalFiles(random, "write", scaled(16, scale), MB), COPY_MS);

export const compile: MakeProgram = (random, scale) => {
  // With `src` and its six directories, 259 names.
  const files = scaled(252, scale);
  const project = makeProject(random, { directories: 6, files, bytes: (1223 * KB * files) / 252 });
  const thinkMs = (COMPILE_MS * files) / 252;
  return {
    files: project.sources,
    linkBytes: bytesOf(project.sources) + project.outputBytes,
    thinkMs,
    run: (desk) => build(desk, project, ".", thinkMs),
  };
};
