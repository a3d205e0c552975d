/** The lab's commands. Like the others, each loads its code only when it runs. */
import type { Command } from "commander";

export function addLabCommands(_program: Command): void {}
