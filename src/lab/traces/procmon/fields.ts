/** Times and numbers as Process Monitor writes them, which is in the manner of the user's locale. */
import { type EventSink, MAX_TIME_MS, quote, TraceError } from "../event.js";

const HOUR_MS = 3_600_000;
/** Rows of different processors can be this far out of order. */
const DISORDER_MS = 1000;
/** A step of more than this part of a day is taken as one backwards. */
const LONGEST_STEP = 0.9;
const FULL_TIME = /^(\D*)(\d{1,2})[:.]([0-5]?\d)[:.]([0-5]\d)(?:[.,](\d+))?(\D*)$/;
/** How Excel shows, and so saves, a time that has a fraction. */
const SPREADSHEET_TIME = /^([0-5]\d):([0-5]\d)[.,](\d+)$/;
const GROUPED_NUMBER = /^-?\d+$|^\d{1,3}([,.'\u2019\s]\d{2,3})*[,.'\u2019\s]\d{3}$/;
const EXPORT_AGAIN = "export it from Process Monitor again";
const ROUNDED = `the times are rounded, as a spreadsheet saves them, so think times are rough; ${EXPORT_AGAIN}`;

function toMs(hours: number, minutes: string | undefined, seconds: string | undefined, fraction = "0"): number {
  return hours * HOUR_MS + Number(minutes) * 60_000 + Number(`${seconds}.${fraction}`) * 1000;
}

/** Turns times of day into time since the first of them, through midnight too. */
export class Stopwatch {
  #lastMs: number | undefined;
  #elapsedMs = 0;

  constructor(private readonly sink: EventSink) {}

  read(text: string, line: number): number {
    const [ms, periodMs] = this.#parse(text, line);
    const stepMs = (((ms - (this.#lastMs ?? ms)) % periodMs) + periodMs) % periodMs;
    this.#lastMs = ms;
    if (stepMs < periodMs * LONGEST_STEP) this.#elapsedMs += stepMs;
    else if (periodMs - stepMs <= DISORDER_MS) this.#elapsedMs -= periodMs - stepMs;
    else
      this.sink.warn(
        "time goes back between rows, which are replayed in the file's order; if they were sorted, sort them by time",
      );
    if (this.#elapsedMs > MAX_TIME_MS)
      throw new TraceError(line, "the times add up to over a year; sort the rows by time");
    return Math.max(0, Number(this.#elapsedMs.toFixed(4)));
  }

  /** The time, and after how long it repeats. */
  #parse(text: string, line: number): [ms: number, periodMs: number] {
    const short = SPREADSHEET_TIME.exec(text);
    const [, before = "", hour, minutes, seconds, fraction, after = ""] = FULL_TIME.exec(text) ?? [];
    if (!short && !(Number(hour) < 24))
      throw new TraceError(
        line,
        `${quote(text)} is not a time such as 13:05:09.1234567; if a spreadsheet saved this file, ${EXPORT_AGAIN}`,
      );
    if (short || fraction === undefined) this.sink.warn(ROUNDED);
    if (short) return [toMs(0, short[1], short[2], short[3]), HOUR_MS];
    const mark = (before + after).replace(/[\s.]/g, "").toLowerCase();
    const hours = mark === "" ? Number(hour) : (Number(hour) % 12) + (mark === "pm" ? 12 : 0);
    // Any other mark is AM or PM in some language, and it is enough to know that the hours go round twice a day.
    return [toMs(hours, minutes, seconds, fraction), (["", "am", "pm"].includes(mark) ? 24 : 12) * HOUR_MS];
  }
}

/** The Duration column: seconds, or nothing for a call that had not returned. */
export function durationMsOf(text: string, line: number): number | undefined {
  if (text === "") return undefined;
  const ms = Number(text.replace(",", ".")) * 1000;
  if (ms >= 0 && ms <= MAX_TIME_MS) return Number(ms.toFixed(4));
  throw new TraceError(
    line,
    `${quote(text)} is not a duration in seconds; if a spreadsheet saved this file, ${EXPORT_AGAIN}`,
  );
}

/** The Detail column: `Name: value, Name: value, value`. */
export class Detail {
  constructor(
    readonly text: string,
    private readonly line: number,
  ) {}

  /** Up to the next name. */
  get(name: string): string | undefined {
    const start = this.#after(name);
    return start === undefined ? undefined : this.text.slice(start).split(/, [\w /]+: /, 1)[0];
  }

  /** To the end, for a file's name, which may hold anything. */
  rest(name: string): string | undefined {
    const start = this.#after(name);
    return start === undefined ? undefined : this.text.slice(start);
  }

  /** Whether the list under `name` has `item`. */
  has(name: string, item: string): boolean {
    return this.get(name)?.split(/, |\|/).includes(item) ?? false;
  }

  /** Undefined if it is absent or not a number. Some versions print a size as a date. */
  optionalNumber(name: string, max: number): number | undefined {
    const text = this.get(name) ?? "";
    const value = Number(text.replace(/[^\d-]/g, ""));
    return GROUPED_NUMBER.test(text) && value >= 0 && value <= max ? value : undefined;
  }

  number(name: string, max: number): number {
    const value = this.optionalNumber(name, max);
    if (value !== undefined) return value;
    throw new TraceError(
      this.line,
      `the Detail ${quote(this.text)} has no ${name} from 0 to ${max}; correct or delete the row`,
    );
  }

  #after(name: string): number | undefined {
    const index = `, ${this.text}`.indexOf(`, ${name}: `);
    return index < 0 ? undefined : index + name.length + 2;
  }
}
