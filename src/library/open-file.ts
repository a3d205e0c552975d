import type { FileHandle } from "../cachemgr/file-system.js";
import { FsError } from "../protocol/errors.js";
import { MAX_FILE_BYTES } from "../protocol/limits.js";
import { Stats } from "./stats.js";

export type Data = string | Uint8Array;

export interface Access {
  readonly read: boolean;
  readonly write: boolean;
  readonly append: boolean;
}

const MAX_WHOLE_READ_BYTES = 2 ** 31 - 1;
/** The most that goes to the cache manager in one call, as through a mount. */
export const STEP_BYTES = 1024 * 1024;

export function toBuffer(data: Data): Buffer {
  return typeof data === "string" ? Buffer.from(data) : Buffer.from(data.buffer, data.byteOffset, data.length);
}

export function checkOffset(offset: number): number {
  if (!Number.isInteger(offset) || offset < 0) throw new FsError("EINVAL", `${offset} is not a position in a file`);
  if (offset > MAX_FILE_BYTES) throw new FsError("EFBIG", `a file has at most ${MAX_FILE_BYTES} bytes`);
  return offset;
}

/**
 * An open file. Its calls run in the order in which they were made. Without a position, a read or a write goes on from
 * the last one that had none.
 */
export class OpenFile {
  private cursor = 0;
  private isOpen = true;
  private last: Promise<unknown> = Promise.resolve();

  constructor(
    /** The cache manager's handle, for what this class leaves out, such as locks. */
    readonly handle: FileHandle,
    private readonly access: Access,
  ) {}

  /** Fills `into` unless the file ends first. Returns the count. */
  read(into: Uint8Array, position?: number): Promise<number> {
    return this.inTurn("read", () => this.readAt(toBuffer(into), position));
  }

  /** All that follows the current position. */
  readFile(): Promise<Buffer> {
    return this.inTurn("read", async () => {
      const length = Math.max(0, this.handle.stat().size - this.cursor);
      if (length > MAX_WHOLE_READ_BYTES) throw new FsError("EFBIG", "too large for one buffer; read it in parts");
      const contents = Buffer.allocUnsafe(length);
      return contents.subarray(0, await this.readAt(contents));
    });
  }

  /** Writes all of `data`. A file that was opened to append ignores `position`. */
  write(data: Data, position?: number): Promise<void> {
    return this.inTurn("write", async () => {
      const bytes = toBuffer(data);
      const { append } = this.access;
      let end = append ? this.handle.stat().size : checkOffset(position ?? this.cursor);
      checkOffset(end + bytes.length);
      for (let done = 0; done < bytes.length; done += STEP_BYTES) {
        const part = bytes.subarray(done, done + STEP_BYTES);
        end = (await this.handle.write(part, append ? "end" : end)) + part.length;
      }
      if (position === undefined) this.cursor = end;
    });
  }

  truncate(size = 0): Promise<void> {
    return this.inTurn("write", async () => {
      await this.handle.setattr({ size: checkOffset(size), mtimeNs: "now" });
    });
  }

  stat(): Promise<Stats> {
    return this.inTurn(undefined, async () => new Stats(this.handle.stat()));
  }

  /** Publishes what was written and makes it safe from power loss. It does not wait for the server. */
  sync(): Promise<void> {
    return this.inTurn(undefined, () => this.handle.fsync());
  }

  /** A second call does nothing. */
  close(): Promise<void> {
    return this.afterOthers(async () => {
      if (!this.isOpen) return;
      this.isOpen = false;
      try {
        await this.handle.flush();
      } finally {
        this.handle.release();
      }
    });
  }

  private async readAt(into: Buffer, position?: number): Promise<number> {
    const start = checkOffset(position ?? this.cursor);
    let done = 0;
    while (done < into.length) {
      const part = into.subarray(done, done + STEP_BYTES);
      const count = await this.handle.read(part, start + done);
      done += count;
      if (count < part.length) break;
    }
    if (position === undefined) this.cursor += done;
    return done;
  }

  private inTurn<T>(needs: "read" | "write" | undefined, action: () => Promise<T>): Promise<T> {
    return this.afterOthers(() => {
      if (!this.isOpen) throw new FsError("EBADF", "the file is closed");
      if (needs && !this.access[needs]) throw new FsError("EBADF", `the file was not opened to ${needs}`);
      return action();
    });
  }

  private afterOthers<T>(action: () => Promise<T>): Promise<T> {
    const result = this.last.then(action);
    this.last = result.catch(() => {});
    return result;
  }
}
