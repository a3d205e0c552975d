import type { Files } from "../../library/files.js";
import { codeOf } from "../../protocol/errors.js";
import { fingerprint, type Model, Refused } from "./model.js";
import { NOTE, type Trial, Violation } from "./trial.js";

/** What a local disk could answer too. */
const LOCAL_ERRORS = ["ENOENT", "EEXIST", "ENOTDIR", "EISDIR", "ENOTEMPTY", "EINVAL", "EPERM"];

/** Who is told what an operation closes, and what it knowingly replaces. Contents are named by their size. */
export interface Ledger {
  closed(data: Buffer): void;
  replaced(size: number): void;
  /** Runs a call that destroys whatever is at `path`. */
  destroying(path: string, call: () => Promise<void>): Promise<void>;
}

export interface Operation {
  readonly text: string;
  readonly changes: boolean;
  /** Each gives what a program would see. */
  real(files: Files, ledger: Ledger): Promise<unknown>;
  model(model: Model): unknown;
}

function operation(text: string, real: Operation["real"], model: Operation["model"], changes = true): Operation {
  return { text, real, model, changes };
}

export function write(path: string, data: Buffer): Operation {
  return operation(
    `write ${path} ${fingerprint(data)}`,
    async (files, ledger) => {
      await ledger.destroying(path, () => files.writeFile(path, data));
      ledger.closed(data);
    },
    (model) => model.write(path, data),
  );
}

function rename(from: string, to: string): Operation {
  return operation(
    `rename ${from} ${to}`,
    (files, ledger) => ledger.destroying(to, () => files.rename(from, to)),
    (model) => model.rename(from, to),
  );
}

function edit(trial: Trial, path: string): Operation {
  let edited: Buffer | undefined;
  return operation(
    `edit ${path}`,
    async (files, ledger) => {
      const file = await files.open(path, "r+");
      try {
        const old = await file.readFile();
        trial.checkWhole(old, path);
        const { data, writes } = trial.edit(old);
        await trial.pause();
        for (const [position, part] of writes) await file.write(part, position);
        await file.truncate(data.length);
        ledger.replaced(old.length);
        edited = data;
        trial.note(`  ${fingerprint(old)} to ${fingerprint(data)}`);
        return fingerprint(old);
      } finally {
        await file.close();
        if (edited) ledger.closed(edited);
      }
    },
    (model) => {
      const file = model.file(path);
      const old = fingerprint(file.data);
      file.data = edited ?? file.data;
      return old;
    },
  );
}

export function look(trial: Trial, path: string): Operation {
  const read = async (files: Files): Promise<string> => {
    const file = await files.open(path);
    try {
      // Whatever happens meanwhile, a descriptor reads the version that it opened.
      if (trial.chance(0.2)) await trial.pause();
      const data = await file.readFile();
      trial.checkWhole(data, path);
      return fingerprint(data);
    } finally {
      await file.close();
    }
  };
  const stat = async (files: Files): Promise<unknown> => {
    const found = await files.stat(path);
    return [found.mode & 0o7777, found.isDirectory() ? undefined : found.size];
  };
  const statOf = (model: Model): unknown => {
    const node = model.node(path);
    return [node.mode, "data" in node ? node.data.length : undefined];
  };
  const parent = `/${path.slice(0, -1)}`;
  return trial.random.pick([
    operation(`read ${path}`, read, (model) => fingerprint(model.file(path).data), false),
    operation(`read ${path}`, read, (model) => fingerprint(model.file(path).data), false),
    operation(`stat ${path}`, stat, statOf, false),
    operation(
      `list ${parent}`,
      (files) => files.readdir(parent),
      (model) => model.list(parent),
      false,
    ),
  ]);
}

/** One step of a program, as one or two calls. `who` keeps temporary names apart. */
export function pickOperations(trial: Trial, who: string): Operation[] {
  const [path, other] = [trial.path(), trial.path()];
  const [folder, otherFolder] = [trial.path("directory"), trial.path("directory")];
  const temporary = `${path.slice(0, -1)}${who}.tmp`;
  const mode = trial.random.pick([0o700, 0o750, 0o777]);
  const note = String(trial.random.below(1000));
  const choices: [weight: number, make: () => Operation[]][] = [
    [4, () => [write(path, trial.contents())]],
    [3, () => [write(temporary, trial.contents()), rename(temporary, path)]],
    [3, () => [edit(trial, path)]],
    [2, () => [rename(path, other)]],
    [2, () => [rename(folder, otherFolder)]],
    [
      2,
      () => [
        operation(
          `unlink ${path}`,
          (files, ledger) => ledger.destroying(path, () => files.unlink(path)),
          (model) => model.unlink(path),
        ),
      ],
    ],
    [
      3,
      () => [
        operation(
          `mkdir ${folder}`,
          (files) => files.mkdir(folder),
          (model) => model.mkdir(folder),
        ),
      ],
    ],
    [
      2,
      () => [
        operation(
          `rmdir ${folder}`,
          (files) => files.rmdir(folder),
          (model) => model.rmdir(folder),
        ),
      ],
    ],
    [
      1,
      () => [
        operation(
          `link ${path} ${other}`,
          (files) => files.link(path, other),
          (model) => model.link(path, other),
        ),
      ],
    ],
    [
      1,
      () => [
        operation(
          `chmod ${path}`,
          (files) => files.chmod(path, mode),
          (model) => void Object.assign(model.node(path), { mode }),
        ),
      ],
    ],
    [
      1,
      () => [
        operation(
          `note ${path}`,
          (files) => files.setXattr(path, NOTE, note),
          (model) => void Object.assign(model.node(path), { note }),
        ),
      ],
    ],
    [7, () => [look(trial, path)]],
  ];
  return trial.random.pick(choices.flatMap(([weight, make]) => Array.from({ length: weight }, () => make)))();
}

const NO_LEDGER: Ledger = { closed: () => {}, replaced: () => {}, destroying: (_, call) => call() };

/** Runs an operation, and gives its result or "refused". An error that is not local, nor in `allowed`, is a violation. */
export async function perform(
  trial: Trial,
  who: string,
  files: Files,
  { text, real }: Operation,
  allowed: readonly string[] = [],
  ledger = NO_LEDGER,
): Promise<string> {
  trial.note(`${who}: ${text}`);
  try {
    return JSON.stringify(await trial.withoutHanging(`${who}'s ${text}`, real(files, ledger))) ?? "done";
  } catch (error) {
    const code = codeOf(error);
    if (code === undefined) throw error;
    if (!LOCAL_ERRORS.includes(code) && !allowed.includes(code))
      throw new Violation(`${who}'s ${text} failed`, { cause: error });
    trial.note(`  ${who}: ${code}`);
    return "refused";
  }
}

/** Runs an operation on a client and on the model, and demands the same result. */
export async function performExactly(
  trial: Trial,
  who: string,
  files: Files,
  model: Model,
  step: Operation,
): Promise<void> {
  const actual = await perform(trial, who, files, step);
  let expected = "refused";
  try {
    expected = JSON.stringify(step.model(model)) ?? "done";
  } catch (error) {
    if (!(error instanceof Refused)) throw error;
  }
  if (actual !== expected) throw new Violation(`${who}'s ${step.text} gave ${actual}, and a local disk ${expected}`);
}
