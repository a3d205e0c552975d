/** A set of whole numbers, kept as sorted half-open ranges. Adding at the top takes constant time. */
export class RangeSet {
  /** Start and end of each range, ascending. No two ranges touch. */
  private readonly bounds: number[] = [];

  get count(): number {
    return this.bounds.length >> 1;
  }

  startOf(index: number): number {
    return this.bounds[2 * index] ?? 0;
  }

  endOf(index: number): number {
    return this.bounds[2 * index + 1] ?? 0;
  }

  covers(start: number, end: number): boolean {
    const index = this.firstEndingFrom(end);
    return index < this.count && this.startOf(index) <= start;
  }

  add(start: number, end: number): void {
    const first = this.firstEndingFrom(start);
    const count = this.count;
    let after = first;
    while (after < count && this.startOf(after) <= end) after++;
    if (first === count) this.bounds.push(start, end);
    else if (after === first) this.bounds.splice(2 * first, 0, start, end);
    else {
      this.bounds[2 * first] = Math.min(start, this.startOf(first));
      this.bounds[2 * first + 1] = Math.max(end, this.endOf(after - 1));
      if (after > first + 1) this.bounds.splice(2 * first + 2, 2 * (after - first - 1));
    }
  }

  /** Removes every number below `limit`. */
  removeBelow(limit: number): void {
    this.bounds.splice(0, 2 * this.firstEndingFrom(limit + 1));
    if (this.count > 0 && this.startOf(0) < limit) this.bounds[0] = limit;
  }

  private firstEndingFrom(value: number): number {
    let low = 0;
    let high = this.count;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.endOf(middle) < value) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
