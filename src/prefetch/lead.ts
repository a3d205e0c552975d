import type { Range } from "./source.js";

/** How far ahead of a reader a file has been asked for. */
export class Lead {
  end = 0;

  constructor(private readonly fileBytes: number) {}

  /** What is still to be asked for, to be `aheadBytes` past `position`. It waits for an eighth of that, to save calls. */
  extend(position: number, aheadBytes: number): Range | undefined {
    const [start, end] = [Math.max(this.end, position), Math.min(position + aheadBytes, this.fileBytes)];
    if (end <= start || (end - start < aheadBytes / 8 && end < this.fileBytes)) return undefined;
    this.end = end;
    return [start, end];
  }
}
