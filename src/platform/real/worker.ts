/** What each thread of the pool runs. */
import { move, transferableSymbol, valueSymbol } from "piscina";

export interface Job {
  readonly module: string;
  /** Without one, the module is only loaded. */
  readonly name?: string;
  readonly input?: unknown;
}

/** The memory of those fields of `output` that span all of theirs, and so share it with nothing else. */
function movableMemory(output: unknown): ArrayBuffer[] {
  if (typeof output !== "object" || output === null) return [];
  const fields: unknown[] = output instanceof Uint8Array ? [output] : Object.values(output);
  const memory = fields.flatMap((field) =>
    field instanceof Uint8Array && field.buffer instanceof ArrayBuffer && field.length === field.buffer.byteLength
      ? [field.buffer]
      : [],
  );
  return [...new Set(memory)].filter((buffer) => buffer.byteLength > 0);
}

export default async function runJob({ module, name, input }: Job): Promise<unknown> {
  const exported: Record<string, ((input: unknown) => unknown) | undefined> = await import(module);
  if (name === undefined) return undefined;
  const run = exported[name];
  if (!run) throw new Error(`${module} does not export the task ${name}`);
  const output = run(input);
  const movable = { [transferableSymbol]: movableMemory(output), [valueSymbol]: output };
  return move(movable as unknown as Parameters<typeof move>[0]);
}
