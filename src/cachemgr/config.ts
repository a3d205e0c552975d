/**
 * The configuration file. To add a setting, give it a line in `SETTING_KEYS` or `PRIORITY_KEYS` and in
 * docs/configuration.md: the compiler asks for a line for every field of `Settings`.
 */
import { isDeepStrictEqual } from "node:util";
import { parse, TomlError } from "smol-toml";
import { z } from "zod";
import { didYouMean } from "../platform/spelling.js";
import { formatBytes, parseBytes, parseDurationMs } from "../platform/units.js";
import { SetupError } from "../protocol/errors.js";
import { DEFAULT_CALLS, LEVELS, type Level, MAX_TOTAL_SHARE, type PriorityTable } from "../protocol/priorities.js";
import { DEFAULT_SETTINGS, PAPER_SETTINGS, type Settings } from "./settings.js";

export const MAX_CONFIG_BYTES = 64 * 1024;
export const MIN_CACHE_BYTES = 1024 * 1024;
const PRESETS = { default: DEFAULT_SETTINGS, paper: PAPER_SETTINGS };

/** Turns what the file has at `key` into a value, given the preset's. Throws a `Mistake`. */
type Reader<T> = (written: unknown, key: string, preset: T) => T;
/** For each field, its name in the file and how to read it. */
type Keys<T> = { readonly [Field in keyof T]: readonly [name: string, read: Reader<T[Field]>] };

class Mistake extends Error {}

const tableSchema = z.record(z.string(), z.unknown());

/** One short line, whatever was written. */
function show(written: unknown): string {
  if (tableSchema.safeParse(written).success) return "a table";
  if (Array.isArray(written) && written.some((item) => typeof item === "object")) return "a nested list";
  const text = typeof written === "number" ? String(written) : JSON.stringify(written);
  return text.length > 100 ? `${text.slice(0, 100)}...` : text;
}

/** `words` are those that may have been mistyped. */
function value<T>(
  schema: z.ZodType<T>,
  wanted: string,
  words: readonly string[] = [],
): (written: unknown, key: string) => T {
  return (written, key) => {
    const result = schema.safeParse(written);
    if (result.success) return result.data;
    const hint = typeof written === "string" ? didYouMean(written, words) : "";
    throw new Mistake(`${key} cannot be ${show(written)}${hint}; write ${wanted}`);
  };
}

function quoted(words: readonly string[]): string {
  return words.map((word) => `"${word}"`).join(", ");
}

function oneOf<const Word extends string>(...words: Word[]): (written: unknown, key: string) => Word {
  return value(z.enum(words), `one of ${quoted(words)}`, words);
}

function quantity(parseText: (text: string) => number, min: number, max: number, wanted: string): Reader<number> {
  const toNumber = (text: string): number => {
    try {
      return parseText(text);
    } catch {
      return Number.NaN;
    }
  };
  return value(z.string().transform(toNumber).pipe(z.number().min(min).max(max)), wanted);
}

function duration(minMs: number, maxMs: number, example: string): Reader<number> {
  return quantity(
    parseDurationMs,
    minMs,
    maxMs,
    `a time with a unit, from ${minMs}ms to ${maxMs / 1000}s, such as "${example}"`,
  );
}

function size(minBytes: number, example: string): Reader<number> {
  const wanted = `a size with a unit, at least ${formatBytes(minBytes)}, such as "${example}"`;
  return quantity(parseBytes, minBytes, Number.MAX_SAFE_INTEGER, wanted);
}

/** A table, in which what is left out keeps the preset's value. `alsoKnown` names keys that are read elsewhere. */
function table<T extends object>(keys: Keys<T>, alsoKnown: readonly string[] = []): Reader<T> {
  const fields = new Map((Object.keys(keys) as (keyof T)[]).map((field) => [keys[field][0], field]));
  return (written, key, preset) => {
    const prefix = key === "" ? "" : `${key}.`;
    value(tableSchema, `a table that starts with [${key}]`)(written, key);
    const result = { ...preset };
    for (const [name, inner] of Object.entries(written as object)) {
      const field = fields.get(name);
      if (field !== undefined) result[field] = keys[field][1](inner, prefix + name, preset[field]);
      else if (!alsoKnown.includes(name)) {
        const where = key === "" ? "at the top of the file" : `under [${key}]`;
        const known = [...alsoKnown, ...fields.keys()];
        const cause = `unknown key ${show(prefix + name)}${didYouMean(name, known)}`;
        throw new Mistake(`${cause}; the keys ${where} are ${known.join(", ")}`);
      }
    }
    return result;
  };
}

/** A table whose keys all take the same kind of value. */
function tableOf<Name extends string, T>(names: readonly Name[], read: Reader<T>): Reader<Record<Name, T>> {
  const keys = Object.fromEntries(names.map((name) => [name, [name, read]]));
  return table(keys as unknown as Keys<Record<Name, T>>);
}

const flag = value(z.boolean(), "true or false, without quotes");

const order = value<readonly Level[]>(
  z
    .array(z.enum(LEVELS))
    .length(LEVELS.length)
    .refine((levels) => new Set(levels).size === LEVELS.length),
  `each level once, the most urgent first, such as [${quoted(LEVELS)}]`,
);

const eachShare = tableOf(LEVELS, value(z.number().min(0).max(1), "a fraction of the link from 0 to 1, such as 0.05"));

const shares: typeof eachShare = (written, key, preset) => {
  const result = eachShare(written, key, preset);
  const total = Number(LEVELS.reduce((sum, level) => sum + result[level], 0).toFixed(6));
  if (total > MAX_TOTAL_SHARE) {
    throw new Mistake(`${key} add up to ${total}, with the defaults; lower them to ${MAX_TOTAL_SHARE} or less in all`);
  }
  return result;
};

const PRIORITY_KEYS: Keys<PriorityTable> = {
  order: ["order", order],
  sendPeriodMs: ["send-period", duration(1, 1000, "50ms")],
  uniform: ["uniform", flag],
  shortFirst: ["short-first", flag],
  calls: ["traffic", tableOf(Object.keys(DEFAULT_CALLS) as (keyof typeof DEFAULT_CALLS)[], oneOf(...LEVELS))],
  minimumShares: ["minimum-shares", shares],
};

const SETTING_KEYS: Keys<Settings> = {
  cacheBytes: ["cache-size", size(MIN_CACHE_BYTES, "10GB")],
  writeback: ["writeback", oneOf("asynchronous", "synchronous", "logging")],
  logDelayMs: ["log-delay", duration(0, 3600_000, "1s")],
  ageing: ["ageing", flag],
  headStart: ["head-start", flag],
  backfill: ["backfill", flag],
  invalidation: ["invalidation", oneOf("asynchronous", "strict", "none")],
  sharedFirst: ["shared-first", flag],
  wholeFileFetch: ["whole-file-fetch", flag],
  deltas: ["deltas", flag],
  compression: ["compression", flag],
  prefetch: ["prefetch", oneOf("learned", "groups", "off")],
  prefetchBudgetBytes: ["prefetch-budget", size(0, "64MB")],
  priorities: ["priorities", table(PRIORITY_KEYS)],
};

function differing<T extends object>(keys: Keys<T>, before: T, after: T): string[] {
  const fields = Object.keys(keys) as (keyof T)[];
  return fields.filter((field) => !isDeepStrictEqual(before[field], after[field])).map((field) => keys[field][0]);
}

/** The keys, as a file spells them, in which two settings differ. */
export function changedKeys(before: Settings, after: Settings): string[] {
  return [
    ...differing(SETTING_KEYS, before, { ...after, priorities: before.priorities }),
    ...differing(PRIORITY_KEYS, before.priorities, after.priorities).map((key) => `priorities.${key}`),
  ];
}

/** UTF-16 is known by its mark, or by the zero bytes that ASCII has in it. Anything else is UTF-8. */
function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const isLittleEndian = (first === 0xff && second === 0xfe) || second === 0;
  const isBigEndian = (first === 0xfe && second === 0xff) || first === 0;
  const encoding = isBigEndian ? "utf-16be" : isLittleEndian ? "utf-16le" : "utf-8";
  // Keys and values are ASCII, so a byte of some legacy code page is either in a comment or refused with its key.
  const text = new TextDecoder(encoding).decode(bytes);
  if (text.includes("\0")) throw new Mistake("this is not text in UTF-8 or UTF-16; save it as UTF-8");
  return text;
}

function parseToml(text: string): Record<string, unknown> {
  try {
    return parse(text.replace(/^\ufeff/, "").replace(/\r\n?/g, "\n"));
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const cause = error.message.split("\n")[0]?.replace("Invalid TOML document: ", "");
    const fix = 'write each setting once, as key = value, with text in straight quotes, such as cache-size = "10GB"';
    throw new Mistake(`line ${error.line}, column ${error.column}: ${cause}; ${fix}`);
  }
}

/** The keys, as they are written, of a file that `parseConfig` has taken. */
export function configKeys(contents: Uint8Array): Record<string, unknown> {
  return parseToml(decodeText(contents));
}

/** The settings in a TOML file's contents. A mistake is a one-line `SetupError` that starts with `fileName`. */
export function parseConfig(contents: Uint8Array | string, fileName: string): Settings {
  try {
    if (contents.length > MAX_CONFIG_BYTES) {
      throw new Mistake(
        `a configuration has at most ${formatBytes(MAX_CONFIG_BYTES)}; check that this is the right file`,
      );
    }
    const written = parseToml(typeof contents === "string" ? contents : decodeText(contents));
    const preset = oneOf(...(Object.keys(PRESETS) as (keyof typeof PRESETS)[]))(written.preset ?? "default", "preset");
    return table(SETTING_KEYS, ["preset"])(written, "", PRESETS[preset]);
  } catch (error) {
    throw error instanceof Mistake ? new SetupError(`${fileName}: ${error.message}`) : error;
  }
}
