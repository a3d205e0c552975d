import { Command as PlainCommand } from "commander";

export interface Example {
  /** A shell command. */
  readonly line: string;
  readonly note?: string;
}

/** A command whose help ends with examples. Its subcommands are of this class too. */
export class Command extends PlainCommand {
  readonly examples: Example[] = [];

  override createCommand(name?: string): Command {
    return new Command(name);
  }

  /** Every command that does something needs one: a test checks that, and parses each. */
  example(line: string, note?: string): this {
    this.examples.push({ line, note });
    return this;
  }

  override helpInformation(context?: { error: boolean }): string {
    const examples = this.shownExamples();
    const lines = examples.flatMap(({ line, note }) => [...(note ? [`  # ${note}`] : []), `  ${line}`]);
    const title = examples.length === 1 ? "Example:" : "Examples:";
    const hasColour = !context?.error && this.configureOutput().getOutHasColors?.();
    return `${super.helpInformation(context)}\n${hasColour ? this.createHelp().styleTitle(title) : title}\n${lines.join("\n")}\n`;
  }

  /** A command that only holds others shows the first example of each. */
  private shownExamples(): readonly Example[] {
    if (this.examples.length > 0) return this.examples;
    return this.commands.flatMap((command) => (command instanceof Command ? command.shownExamples().slice(0, 1) : []));
  }
}

/** The innermost command that `words` name, and the words after its name. */
export function commandNamedBy(
  root: PlainCommand,
  words: readonly string[],
): { command: PlainCommand; rest: readonly string[] } {
  const [first = "", ...rest] = words;
  const inner = root.commands.find((command) => [command.name(), ...command.aliases()].includes(first));
  return inner ? commandNamedBy(inner, rest) : { command: root, rest: words };
}

/** As it is typed, such as `mfs group list`. */
export function fullName(command: PlainCommand): string {
  return command.parent ? `${fullName(command.parent)} ${command.name()}` : command.name();
}
