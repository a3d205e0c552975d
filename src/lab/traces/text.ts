/** A trace file as a stream of text, whatever its compression and encoding. */
import { isUtf8 } from "node:buffer";
import { createReadStream } from "node:fs";
import { pipeline } from "node:stream";
import { createGunzip } from "node:zlib";
import { formatBytes } from "../../platform/units.js";
import { TraceError } from "./event.js";

export const MAX_LINE_BYTES = 1024 * 1024;
/** Enough to tell the formats apart. */
const HEAD_BYTES = 16 * 1024;

const OTHER_FILES: readonly (readonly [string, string])[] = [
  ["PML_", "this is Process Monitor's binary log; open it there, and save it as CSV"],
  ["PK\x03\x04", "this is a ZIP archive or a workbook; unpack it, or save it as CSV"],
  ["\xd0\xcf\x11\xe0", "this is a workbook; save it as CSV"],
];

interface Listener {
  /** Hears how much of the file has been read. */
  readonly onBytes?: (bytes: number) => void;
  readonly warn: (message: string) => void;
}

export interface Peeked<T> {
  readonly head: T;
  /** Everything, from the start. */
  readonly all: AsyncIterable<T>;
}

async function peek<T extends Buffer | string>(source: AsyncIterable<T>, join: (parts: T[]) => T): Promise<Peeked<T>> {
  const iterator = source[Symbol.asyncIterator]();
  const parts: T[] = [];
  for (let length = 0; length < HEAD_BYTES; ) {
    const next = await iterator.next();
    if (next.done) break;
    parts.push(next.value);
    length += next.value.length;
  }
  const head = join(parts);
  async function* all(): AsyncGenerator<T> {
    yield head;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return { head, all: all() };
}

/** UTF-16 is known by its mark, or by the zero bytes that ASCII has in it. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xfe && second === 0xff) || first === 0) return "utf-16be";
  return (first === 0xff && second === 0xfe) || second === 0 ? "utf-16le" : "utf-8";
}

/**
 * Each run of high bytes that is not UTF-8 is taken as Latin-1. That may be the wrong code page, but a replay needs little
 * more than that different names stay different.
 */
function decodeMixed(bytes: Buffer, warn: Listener["warn"]): string {
  if (isUtf8(bytes)) return bytes.toString();
  warn("some text is not UTF-8 and was read as Latin-1, so names may be wrong; save the file as UTF-8");
  return bytes.toString("latin1").replace(/[\x80-\xff]+/g, (run) => {
    const runBytes = Buffer.from(run, "latin1");
    return isUtf8(runBytes) ? runBytes.toString() : run;
  });
}

async function* decode({ head, all }: Peeked<Buffer>, warn: Listener["warn"]): AsyncGenerator<string> {
  const encoding = encodingOf(head);
  if (encoding !== "utf-8") {
    const decoder = new TextDecoder(encoding);
    for await (const bytes of all) yield decoder.decode(bytes, { stream: true });
    return;
  }
  let rest: Buffer = Buffer.alloc(0);
  for await (const part of all) {
    const bytes = Buffer.concat([rest, part]);
    const end = bytes.findLastIndex((byte) => byte < 0x80) + 1 || bytes.length;
    rest = bytes.subarray(end);
    yield decodeMixed(bytes.subarray(0, end), warn);
  }
  yield decodeMixed(rest, warn);
}

/** The file is closed when `signal` is aborted. */
export async function openText(
  path: string,
  signal: AbortSignal,
  { onBytes, warn }: Listener,
): Promise<Peeked<string>> {
  const file = createReadStream(path, { signal });
  async function* counted(): AsyncGenerator<Buffer> {
    for await (const bytes of file) {
      onBytes?.(file.bytesRead);
      yield bytes;
    }
  }
  let bytes = await peek(counted(), Buffer.concat);
  if (bytes.head[0] === 0x1f && bytes.head[1] === 0x8b) {
    // A failure of the pipeline also ends the iteration of its last stream, which reports it.
    const unpacked = pipeline(bytes.all, createGunzip({ chunkSize: 64 * 1024 }), () => {});
    bytes = await peek<Buffer>(unpacked, Buffer.concat);
  }
  const other = OTHER_FILES.find(([mark]) => bytes.head.toString("latin1", 0, 4) === mark);
  if (other) throw new TraceError(undefined, other[1]);
  return peek(decode(bytes, warn), (parts) => parts.join("").replace(/^\ufeff+/, ""));
}

/** Gives each line that is not blank, trimmed, with its number. */
export async function eachLine(text: AsyncIterable<string>, use: (text: string, line: number) => void): Promise<void> {
  let rest = "";
  let line = 0;
  const give = (whole: string): void => {
    const trimmed = whole.trim();
    line++;
    if (trimmed !== "") use(trimmed, line);
  };
  for await (const part of text) {
    // A carriage return at the very end may be half of a line break.
    const lines = (rest + part).split(/\r*\n|\r(?!$)/);
    rest = lines.pop() ?? "";
    lines.forEach(give);
    if (rest.length > MAX_LINE_BYTES)
      throw new TraceError(line + 1, `a line has at most ${formatBytes(MAX_LINE_BYTES)}; check that this is a trace`);
  }
  give(rest);
}
