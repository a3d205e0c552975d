/** MFS's own trace format: JSON Lines, with a header and then one call on each line. */
import { z } from "zod";
import { type Call, type EventSink, eventSchema, TraceError } from "./event.js";

const FORMAT = "mfs-trace";
const VERSION = 1;

const headerSchema = z.object({
  format: z.literal(FORMAT),
  version: z.int().min(1),
  description: z.string().max(1000).optional(),
});

export function headerLine(description: string): string {
  return `${JSON.stringify({ format: FORMAT, version: VERSION, description })}\n`;
}

export function callLine(call: Call): string {
  return `${JSON.stringify(call)}\n`;
}

export function isNative(head: string): boolean {
  return head.trimStart().startsWith("{");
}

function parseLine<T>(schema: z.ZodType<T>, text: string, line: number, fix: string): T {
  let written: unknown;
  try {
    written = JSON.parse(text);
  } catch {
    throw new TraceError(line, "this is not one whole JSON object; correct the line, or delete it if it was cut off");
  }
  const result = schema.safeParse(written);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  const field = issue?.path.length ? `${issue.path.join(".")}: ` : "";
  throw new TraceError(line, `${field}${issue?.message.slice(0, 300)}; ${fix}`);
}

export class NativeReader {
  description: string | undefined;
  #hasHeader = false;

  constructor(private readonly sink: EventSink) {}

  read(text: string, line: number): void {
    if (this.#hasHeader) {
      this.sink.add(Object.assign(parseLine(eventSchema, text, line, "see docs/traces.md"), { line }));
      return;
    }
    const header = parseLine(
      headerSchema,
      text,
      line,
      `a trace starts with {"format":"${FORMAT}","version":${VERSION}}`,
    );
    if (header.version > VERSION)
      throw new TraceError(line, `the trace has format ${header.version}, and this MFS reads ${VERSION}; upgrade MFS`);
    this.#hasHeader = true;
    this.description = header.description;
  }
}
