/**
 * Shell completion. Each shell's script only passes the words to `mfs complete`, which answers from the tree of commands, so
 * a script never goes out of date. The answer is a line with the kind of path that may follow, and then a line for each word.
 */
import type { Argument, Command, Option } from "commander";
import { LINK_PROFILES } from "../platform/link/spec.js";
import { commandNamedBy } from "./command.js";
import { rememberedNames } from "./remembered.js";

export interface Completions {
  readonly paths: "none" | "files" | "directories";
  readonly words: readonly (readonly [word: string, description?: string])[];
}

const NOTHING: Completions = { paths: "none", words: [] };

function names(words: Iterable<string>, paths: Completions["paths"] = "none"): Completions {
  return { paths, words: [...words].map((word) => [word]) };
}

/** A value's name, as in `--config <file>`, says what it is. */
function valuesOf(name: string, { argChoices }: Argument | Option): Completions {
  if (argChoices) return names(argChoices);
  if (name === "server") return names(rememberedNames());
  if (name === "cache") return names(rememberedNames(), "directories");
  if (name === "spec") return names(LINK_PROFILES.keys(), "files");
  if (/dir|folder/.test(name)) return names([], "directories");
  return /file|path|trace|command/.test(name) ? names([], "files") : NOTHING;
}

function valuesOfOption(option: Option | undefined): Completions {
  return option ? valuesOf(/[<[](.*)[>\]]/.exec(option.flags)?.[1] ?? "", option) : NOTHING;
}

function candidates(program: Command, before: readonly string[], current: string): Completions {
  const isHelp = before[0] === "help";
  const { command, rest } = commandNamedBy(program, before.slice(isHelp ? 1 : 0));
  const help = command.createHelp();
  const takingValue = (word: string): Option | undefined =>
    command.options.find(({ long, short, required }) => required && (long === word || short === word));
  let [position, hasOptions] = [0, true];
  for (let index = 0; index < rest.length; index++) {
    const word = rest[index] ?? "";
    if (!hasOptions || !word.startsWith("-")) position++;
    else if (word === "--") hasOptions = false;
    else if (takingValue(word) && ++index === rest.length) return valuesOfOption(takingValue(word));
  }
  if (hasOptions && current.startsWith("-"))
    return {
      paths: "none",
      words: help.visibleOptions(command).map(({ long = "", description }) => [long, description]),
    };
  if (command.commands.length > 0 && position === 0)
    return { paths: "none", words: help.visibleCommands(command).map((inner) => [inner.name(), inner.description()]) };
  const last = command.registeredArguments.at(-1);
  const argument = command.registeredArguments[position] ?? (last?.variadic ? last : undefined);
  return argument && !isHelp ? valuesOf(argument.name(), argument) : NOTHING;
}

/** `words` follow "mfs", and the last is the one being typed. */
export function complete(program: Command, words: readonly string[]): Completions {
  const [, option, value] = /^(--[^=]+)=(.*)$/.exec(words.at(-1) ?? "") ?? [];
  const current = value ?? words.at(-1) ?? "";
  const found = candidates(program, [...words.slice(0, -1), ...(option ? [option] : [])], current);
  return { ...found, words: found.words.filter(([word]) => word.startsWith(current)) };
}

export function printCompletions(program: Command, words: readonly string[]): void {
  const found = complete(program, words);
  process.stdout.write(`${[found.paths, ...found.words.map((word) => word.join("\t"))].join("\n")}\n`);
}
