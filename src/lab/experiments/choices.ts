/** What a user may choose about a run, with the defaults and limits. The command line's grammar loads only this. */

export const EXPERIMENT_NAMES = ["modeless", "priorities", "ntfs", "prefetch", "variable", "collab", "andrew"] as const;
export type ExperimentName = (typeof EXPERIMENT_NAMES)[number];

export const DUPLEXES = ["half", "full"] as const;
export type Duplex = (typeof DUPLEXES)[number];

export interface Choices {
  /** What is not chosen is taken whole, and not from the experiment's `part`. */
  readonly all?: boolean;
  readonly cases?: readonly string[];
  readonly configurations?: readonly string[];
  /** In KB/s. */
  readonly rates?: readonly number[];
  readonly duplex?: Duplex | "both";
  /** In milliseconds, as is `think`. */
  readonly roundTrip?: number;
  /** A SPEC, in place of the three above. */
  readonly link?: string;
  readonly scale?: number;
  readonly think?: number;
  readonly clients?: readonly number[];
  readonly readers?: number;
  readonly writers?: number;
  readonly readerLink?: string;
}

export type Part = Pick<Choices, "cases" | "rates" | "duplex" | "clients">;

/** Those that only some experiments take. */
export const OPTIONAL_CHOICES = ["rates", "link", "think", "clients", "readers", "writers", "readerLink"] as const;
export type OptionalChoice = (typeof OPTIONAL_CHOICES)[number];

export const DEFAULTS = {
  rates: [64, 128, 256, 512, 1024],
  roundTrip: 1,
  scale: 1,
  think: 20,
  clients: [1, 5, 20, 100],
  readers: 1,
  writers: 1,
} as const satisfies Choices;

export type Limit = readonly [least: number, most: number];

export const LIMITS = {
  rates: [16, 102_400],
  roundTrip: [0, 2000],
  scale: [0.01, 1],
  think: [0, 10_000],
  clients: [1, 100],
  readers: [1, 20],
  writers: [1, 20],
  jobs: [1, 32],
} as const satisfies Record<string, Limit>;

export const MAX_LIST_ITEMS = 16;
