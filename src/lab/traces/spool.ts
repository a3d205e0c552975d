/**
 * Events, kept in a nameless temporary file. A trace is parsed once and replayed from here, and reading is synchronous,
 * since virtual time would run on while a simulation waited for a real disk.
 */
import { closeSync, mkdtempSync, openSync, readSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { deflateRawSync, inflateRawSync } from "node:zlib";
import { codeOf, SetupError } from "../../protocol/errors.js";
import type { TraceEvent } from "./event.js";

const BLOCK_EVENTS = 512;
const LENGTH_BYTES = 4;

/** Plain data, which any thread of this process can read. */
export interface Spool {
  readonly fd: number;
  readonly bytes: number;
}

function inTemporaryFolder<T>(action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw new SetupError(`cannot write in ${tmpdir()} (${codeOf(error)}); set TMPDIR to a folder with room`);
  }
}

function openNameless(): number {
  const directory = mkdtempSync(join(tmpdir(), "mfs-trace-"));
  try {
    return openSync(join(directory, "events"), "w+", 0o600);
  } finally {
    rmSync(directory, { recursive: true });
  }
}

export class SpoolWriter implements Spool {
  readonly fd = inTemporaryFolder(openNameless);
  bytes = 0;
  #block: TraceEvent[] = [];

  add(event: TraceEvent): void {
    if (this.#block.push(event) === BLOCK_EVENTS) this.#flush();
  }

  finish(): Spool {
    this.#flush();
    return { fd: this.fd, bytes: this.bytes };
  }

  #flush(): void {
    const packed = deflateRawSync(JSON.stringify(this.#block), { level: 1 });
    const length = Buffer.alloc(LENGTH_BYTES);
    length.writeUInt32LE(packed.length);
    inTemporaryFolder(() => writeFileSync(this.fd, Buffer.concat([length, packed])));
    this.bytes += LENGTH_BYTES + packed.length;
    this.#block = [];
  }
}

export function* readSpool({ fd, bytes }: Spool): Generator<TraceEvent> {
  let position = 0;
  const take = (length: number): Buffer => {
    const part = Buffer.allocUnsafe(length);
    position += readSync(fd, part, 0, length, position);
    return part;
  };
  while (position < bytes) {
    const packed = take(take(LENGTH_BYTES).readUInt32LE());
    yield* JSON.parse(inflateRawSync(packed).toString()) as TraceEvent[];
  }
}

export function closeSpool({ fd }: Spool): void {
  closeSync(fd);
}
