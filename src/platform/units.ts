/** Sizes, rates and durations as people write them. A unit is required. KB is 1,024 bytes; kbit is 1,000 bits. */

type Units = ReadonlyMap<string, number>;

const SIZE_NAMES = ["B", "KB", "MB", "GB", "TB"] as const;

const SIZES: Units = new Map([
  ["b", 1],
  ...["k", "m", "g", "t"].flatMap((prefix, index) =>
    ["", "b", "ib"].map((suffix): [string, number] => [prefix + suffix, 1024 ** (index + 1)]),
  ),
]);

const BIT_RATES: Units = new Map(
  ["", "k", "m", "g"].flatMap((prefix, index) =>
    ["bit", "bit/s", "bps"].map((suffix): [string, number] => [prefix + suffix, 1000 ** index / 8]),
  ),
);

const RATES: Units = new Map([
  ...BIT_RATES,
  ...[...SIZES].map(([name, size]): [string, number] => [`${name}/s`, size]),
]);

const DURATIONS: Units = new Map([
  ["us", 0.001],
  ["ms", 1],
  ["s", 1000],
  ["m", 60_000],
  ["min", 60_000],
  ["h", 3600_000],
  ["d", 86_400_000],
]);

function parse(text: string, units: Units, what: string, examples: string): number {
  const [, number, unit = ""] = /^(\d+(?:\.\d+)?|\.\d+)\s*([a-z/]+)$/i.exec(text.trim()) ?? [];
  const value = Number(number) * (units.get(unit.toLowerCase()) ?? Number.NaN);
  if (!(value <= Number.MAX_SAFE_INTEGER)) {
    throw new Error(`${JSON.stringify(text)} is not a ${what}: give a number and a unit, such as ${examples}`);
  }
  return value;
}

export function parseBytes(text: string): number {
  return Math.round(parse(text, SIZES, "size", "512KB or 10GB"));
}

/** Bytes a second. */
export function parseRate(text: string): number {
  // Case alone separates bits from bytes in these, and a wrong guess is out by a factor of eight.
  if (/[kmgKMG]b\/s$|Bps$/.test(text.trim())) {
    throw new Error(`${JSON.stringify(text)} could mean bits or bytes: write it like 256KB/s or 2Mbit/s`);
  }
  return parse(text, RATES, "rate", "256KB/s or 2Mbit/s");
}

export function parseDurationMs(text: string): number {
  return parse(text, DURATIONS, "duration", "50ms or 30s");
}

/** For people: `812 B`, `1.5 KB`, `256 MB`. */
export function formatBytes(bytes: number): string {
  let value = bytes;
  let unit = 0;
  for (; Math.abs(value) >= 1023.5 && unit < SIZE_NAMES.length - 1; unit++) value /= 1024;
  return `${Number(value.toFixed(unit > 0 && Math.abs(value) < 100 ? 1 : 0))} ${SIZE_NAMES[unit]}`;
}
