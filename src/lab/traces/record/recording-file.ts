/** The file that a recording goes to. No failure of it, and no slowness, reaches whoever adds a line. */
import { constants } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import type { Clock, Timer } from "../../../platform/clock.js";
import { codeOf, messageOf, SetupError } from "../../../protocol/errors.js";

const FLUSH_MS = 1000;
const FLUSH_CHARACTERS = 256 * 1024;
const MAX_BACKLOG_CHARACTERS = 32 * 1024 * 1024;

export class RecordingFile {
  #isStopped = false;
  #lines = "";
  #backlog = 0;
  #wholeBytes = 0;
  #isBroken = false;
  #timer: Timer | undefined;
  #writing: Promise<void> = Promise.resolve();

  private constructor(
    private readonly file: FileHandle,
    private readonly isGzipped: boolean,
    private readonly clock: Clock,
    private readonly onStop: (cause: string) => void,
  ) {}

  /** Refuses a file that has anything in it. `onStop` hears, once, why the recording ended early. */
  static async open(path: string, clock: Clock, onStop: (cause: string) => void): Promise<RecordingFile> {
    const flags = constants.O_WRONLY | constants.O_CREAT | constants.O_NONBLOCK;
    const file = await open(path, flags, 0o600).catch((error: unknown) => {
      throw new SetupError(
        `cannot record to ${path} (${codeOf(error)}); name a file in a folder that you may write to`,
      );
    });
    const stat = await file.stat();
    if (stat.size === 0 && !stat.isBlockDevice()) return new RecordingFile(file, path.endsWith(".gz"), clock, onStop);
    await file.close();
    throw new SetupError(`${path} exists, and a recording would replace it; delete it, or give --record another name`);
  }

  get isStopped(): boolean {
    return this.#isStopped;
  }

  add(line: string): void {
    if (this.#isStopped) return;
    this.#lines += line;
    this.#backlog += line.length;
    if (this.#backlog > MAX_BACKLOG_CHARACTERS) this.stop("its disk cannot keep up");
    else if (this.#lines.length >= FLUSH_CHARACTERS) this.#flush();
    else this.#timer ??= this.clock.after(FLUSH_MS, () => this.#flush());
  }

  /** Takes no more lines. Those that it has are still written. */
  stop(cause: string): void {
    if (!this.#isStopped) this.onStop(cause);
    this.#isStopped = true;
  }

  async close(): Promise<void> {
    this.#flush();
    await this.#writing;
    await this.file.close().catch((error: unknown) => this.stop(messageOf(error)));
    this.#isStopped = true;
  }

  #flush(): void {
    const lines = this.#lines;
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#lines = "";
    if (lines !== "") this.#writing = this.#writing.then(() => this.#write(lines));
  }

  /** Each part is whole lines, and a gzip member of its own, so the file can be replayed wherever it ends. */
  async #write(lines: string): Promise<void> {
    if (this.#isBroken) return;
    try {
      const bytes = this.isGzipped ? await promisify(gzip)(lines) : Buffer.from(lines);
      await this.file.writeFile(bytes);
      this.#wholeBytes += bytes.length;
      this.#backlog -= lines.length;
    } catch (error) {
      this.#isBroken = true;
      this.stop(messageOf(error));
      await this.file.truncate(this.#wholeBytes).catch(() => {});
    }
  }
}
