/** A synthetic C project, and the file accesses of building it. No compiler runs: its time is think time. */
import type { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { bytesOf, numbered, prose, SeededFile, sum } from "./contents.js";
import { type Desk, makeDirectories, readChecked, think } from "./program.js";

const HEADERS_PER_UNIT = 6;
/** An object file, with its debugging symbols, against its source. */
const OBJECT_GROWTH = 2;
/** A source file against a header, on average. */
const SOURCE_WEIGHT = 4;

interface Unit {
  readonly inputs: readonly SeededFile[];
  readonly object: SeededFile;
}

export interface Project {
  readonly sources: readonly SeededFile[];
  readonly units: readonly Unit[];
  readonly executable: SeededFile;
  readonly outputBytes: number;
}

export interface ProjectShape {
  readonly directories: number;
  /** Half are headers. */
  readonly files: number;
  readonly bytes: number;
}

export function makeProject(random: SeededRandom, shape: ProjectShape): Project {
  const drafts = numbered(shape.files, "f").map((name, index) => ({
    path: `src/part${(index >> 1) % shape.directories}/${name}.${index % 2 === 0 ? "c" : "h"}`,
    weight: (index % 2 === 0 ? SOURCE_WEIGHT : 1) * 10 ** random.fraction(),
  }));
  const bytesPerWeight = shape.bytes / sum(drafts, ({ weight }) => weight);
  const sources = drafts.map(
    ({ path, weight }) => new SeededFile(path, Math.round(weight * bytesPerWeight), random, prose),
  );
  const headers = sources.filter(({ path }) => path.endsWith(".h"));
  const units = sources
    .filter(({ path }) => path.endsWith(".c"))
    .sort((a, b) => (a.path < b.path ? -1 : 1))
    .map((source, index) => ({
      // The first header goes round, so that each one is read.
      inputs: [
        source,
        ...headers.slice(index, index + 1),
        ...Array.from({ length: HEADERS_PER_UNIT - 1 }, () => random.pick(headers)),
      ],
      object: new SeededFile(source.path.replace(/^src(.*)c$/, "build$1o"), OBJECT_GROWTH * source.size, random),
    }));
  const objectBytes = bytesOf(units.map(({ object }) => object));
  const executable = new SeededFile("build/program", objectBytes, random);
  return { sources, units, executable, outputBytes: objectBytes + executable.size };
}

/** Compiles the sources under `sourceRoot` into the desk's home, in `thinkMs` of computing, and links them. */
export async function build(desk: Desk, project: Project, sourceRoot: string, thinkMs: number): Promise<void> {
  const { clock, folder, home } = desk;
  const objects = project.units.map(({ object }) => object);
  await makeDirectories(folder, home, objects);
  for (const { inputs, object } of project.units) {
    for (const input of inputs) await readChecked(folder, input, sourceRoot);
    await think(clock, thinkMs / objects.length);
    await folder.writeFile(`${home}/${object.path}`, object.data);
  }
  for (const object of objects) await readChecked(folder, object, home);
  await folder.writeFile(`${home}/${project.executable.path}`, project.executable.data);
}
