/** Plain data, fit for JSON. */
export interface Distribution {
  readonly count: number;
  readonly sum: number;
  readonly mean: number;
  /** The standard deviation. */
  readonly deviation: number;
  readonly max: number;
  /** The upper ends of the buckets, inclusive. */
  readonly bounds: readonly number[];
  /** For each bound, the values above the one before and up to it. A last count has those above all bounds. */
  readonly counts: readonly number[];
}

/** Sorts values into fixed buckets, with a few additions each and no allocation. */
export class Histogram {
  readonly #counts: Float64Array;
  #count = 0;
  #sum = 0;
  #squares = 0;
  #max = 0;

  constructor(private readonly bounds: readonly number[]) {
    this.#counts = new Float64Array(bounds.length + 1);
  }

  add(value: number): void {
    const { bounds } = this;
    let bucket = 0;
    while (bucket < bounds.length && value > (bounds[bucket] as number)) bucket++;
    (this.#counts[bucket] as number)++;
    this.#count++;
    this.#sum += value;
    this.#squares += value * value;
    if (value > this.#max) this.#max = value;
  }

  /** Takes in all that another has counted. Their bounds must be the same. */
  merge(other: Histogram): void {
    for (const [bucket, count] of other.#counts.entries()) (this.#counts[bucket] as number) += count;
    this.#count += other.#count;
    this.#sum += other.#sum;
    this.#squares += other.#squares;
    this.#max = Math.max(this.#max, other.#max);
  }

  read(): Distribution {
    const count = this.#count;
    const mean = count === 0 ? 0 : this.#sum / count;
    const deviation = count === 0 ? 0 : Math.sqrt(Math.max(0, this.#squares / count - mean * mean));
    return {
      count,
      sum: rounded(this.#sum),
      mean: rounded(mean),
      deviation: rounded(deviation),
      max: rounded(this.#max),
      bounds: this.bounds,
      counts: [...this.#counts],
    };
  }
}

function rounded(value: number): number {
  return Math.round(value * 1000) / 1000;
}
