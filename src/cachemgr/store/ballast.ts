import type { Disk } from "../../platform/disk.js";

const MIN_BYTES = 256 * 1024;
const MAX_BYTES = 8 * 1024 * 1024;

/** Space that is held back, so that deleting files and retiring updates can still be recorded on a full disk. */
export class Ballast {
  #held: boolean;

  constructor(
    private readonly disk: Disk,
    private readonly path: string,
  ) {
    this.#held = disk.sizeOf(path) !== undefined;
  }

  /** False if there was none to give. */
  drop(): boolean {
    if (!this.#held) return false;
    this.#held = false;
    this.disk.remove(this.path);
    return true;
  }

  restore(): void {
    if (this.#held) return;
    const { totalBytes, freeBytes } = this.disk.space(this.path.slice(0, this.path.lastIndexOf("/")));
    const bytes = Math.min(MAX_BYTES, Math.max(MIN_BYTES, Math.floor(totalBytes / 256)));
    if (freeBytes < 2 * bytes) return;
    this.#held = true;
    try {
      const file = this.disk.open(this.path, "create");
      try {
        file.write(Buffer.alloc(bytes), 0);
      } finally {
        file.close();
      }
    } catch {
      this.drop();
    }
  }
}
