/** What the commands share: their command line, their progress, and the way they end. */
import { Command, InvalidArgumentError } from "commander";
import { exit, fail, guardProcess, stopRequested } from "../dist/cli/lifetime.js";
import { printable } from "../dist/cli/output.js";
import { SetupError } from "../dist/protocol/errors.js";

const INTERRUPTED_STATUS = 130;

export function progress(text: string): void {
  process.stderr.write(`[${Math.round(process.uptime())} s] ${printable(text)}\n`);
}

/** A parser for an option's value. */
export function numberBetween(least: number, most: number): (text: string) => number {
  return (text) => {
    const value = Number(text);
    if (!(value >= least && value <= most)) throw new InvalidArgumentError(`Give a number from ${least} to ${most}.`);
    return value;
  };
}

/** Its arguments name some of `items`. */
export function commandFor(script: string, word: string, items: readonly { readonly name: string }[]): Command {
  return new Command(`npm run ${script} --`)
    .argument(`[${word}...]`, `any of ${namesOf(items)}; all by default`)
    .option("--json", "print JSON in place of the table");
}

function namesOf(items: readonly { readonly name: string }[]): string {
  return items.map(({ name }) => name).join(", ");
}

/** All of them, if none is named. */
export function chosen<Item extends { readonly name: string }>(items: readonly Item[], names: string[]): Item[] {
  const unknown = names.find((name) => !items.some((item) => item.name === name));
  if (unknown !== undefined) throw new SetupError(`there is no "${unknown}"; choose from ${namesOf(items)}`);
  return items.filter(({ name }) => names.length === 0 || names.includes(name));
}

/** Ctrl-C aborts the signal, and the process lasts until `main` has cleaned up. */
export async function runCommand(main: (signal: AbortSignal) => Promise<void>): Promise<void> {
  guardProcess();
  const stop = new AbortController();
  void stopRequested("stopped before cleaning up; the next run removes what is left").then(() => {
    process.exitCode = INTERRUPTED_STATUS;
    stop.abort(new SetupError("interrupted; name the parts that remain to run only those"));
  });
  await main(stop.signal).then(exit, fail);
}
