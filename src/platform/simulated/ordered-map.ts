const MAX_BLOCK_KEYS = 512;

/** The first index below `length` for which `isPast` holds, or `length`. */
function bisect(length: number, isPast: (index: number) => boolean): number {
  let low = 0;
  for (let high = length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (isPast(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** A map whose keys are also kept sorted, in blocks, so that an insertion moves few of them. */
export class OrderedMap<Value> {
  private readonly values = new Map<string, Value>();
  /** In order, and none is empty. */
  private readonly blocks: string[][] = [];

  get(key: string): Value | undefined {
    return this.values.get(key);
  }

  set(key: string, value: Value): void {
    const isNew = !this.values.has(key);
    this.values.set(key, value);
    if (!isNew) return;
    const [index, offset] = this.locate(key);
    const block = this.blocks[index];
    if (!block) {
      this.blocks.push([key]);
      return;
    }
    block.splice(offset, 0, key);
    if (block.length > MAX_BLOCK_KEYS) this.blocks.splice(index + 1, 0, block.splice(MAX_BLOCK_KEYS / 2));
  }

  delete(key: string): void {
    if (!this.values.delete(key)) return;
    const [index, offset] = this.locate(key);
    this.blocks[index]?.splice(offset, 1);
    if (this.blocks[index]?.length === 0) this.blocks.splice(index, 1);
  }

  /** At most `limit` entries with keys from `from` up to but not including `to`. */
  range(from: string, to: string, limit: number, reverse: boolean): [string, Value][] {
    const entries: [string, Value][] = [];
    const step = reverse ? -1 : 1;
    let [index, offset] = this.locate(reverse ? to : from);
    if (reverse) offset--;
    while (entries.length < limit && index >= 0 && index < this.blocks.length) {
      const key = this.blocks[index]?.[offset];
      if (key === undefined) {
        index += step;
        offset = reverse ? (this.blocks[index]?.length ?? 0) - 1 : 0;
        continue;
      }
      if (key < from || key >= to) break;
      entries.push([key, this.values.get(key) as Value]);
      offset += step;
    }
    return entries;
  }

  /** The block and the offset at which `key` is, or would be put. */
  private locate(key: string): [index: number, offset: number] {
    const index = bisect(this.blocks.length - 1, (at) => (this.blocks[at]?.at(-1) as string) >= key);
    const block = this.blocks[index] ?? [];
    return [index, bisect(block.length, (at) => (block[at] as string) >= key)];
  }
}
