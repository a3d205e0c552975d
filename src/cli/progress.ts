/** Shows how far long work has come: on a terminal as a bar with the time left, elsewhere as a plain line now and then. */
import { describeDuration, isLive, printable } from "./output.js";

const CLEAR_LINE = "\r\x1b[K";
const REDRAW_MS = 100;
const PLAIN_LINE_MS = 10_000;
const BAR_COLUMNS = 20;
/** A narrower terminal gets the figures without the bar. */
const MIN_COLUMNS_FOR_BAR = 70;
/** The pace is that of the recent past, since a link's speed changes. */
const PACE_WINDOW_MS = 20_000;
const MIN_PACE_MS = 1000;
const SAMPLE_MS = 250;

/** Where the work stands. With `done` and `total`, in any one unit, it gets a bar and the time left. */
export interface Step {
  readonly text: string;
  readonly done?: number;
  readonly total?: number;
}

export type ShowProgress = (step: Step | string) => void;

/** The part of a stream that a bar uses. */
export interface Screen {
  readonly isTTY?: boolean;
  readonly columns?: number;
  write(text: string): unknown;
}

/** Estimates the time left from how fast `done` has grown. */
class Pace {
  private samples: { readonly atMs: number; readonly done: number }[] = [];

  /** Undefined until there is a pace, and while the work stands still. */
  leftMs(nowMs: number, done: number, total: number): number | undefined {
    const last = this.samples.at(-1);
    // Going backwards starts another phase, perhaps in another unit.
    if (last && done < last.done) this.forget();
    if (this.samples.length === 0 || nowMs - (last?.atMs ?? 0) >= SAMPLE_MS) this.samples.push({ atMs: nowMs, done });
    while (nowMs - (this.samples[1]?.atMs ?? nowMs) >= PACE_WINDOW_MS) this.samples.shift();
    const [first] = this.samples;
    if (!first || nowMs - first.atMs < MIN_PACE_MS || done <= first.done || done >= total) return undefined;
    return ((total - done) * (nowMs - first.atMs)) / (done - first.done);
  }

  forget(): void {
    this.samples = [];
  }
}

/** Makes steps of work of which only the rest is known. That may grow, as when a program goes on writing. */
export class Countdown {
  private done = 0;
  private left = 0;

  step(text: string, left: number): Step {
    this.done += Math.max(0, this.left - left);
    this.left = left;
    return { text, done: this.done, total: this.done + left };
  }
}

export class ProgressBar {
  private readonly pace = new Pace();
  private readonly isLive: boolean;
  private writtenMs: number;
  private isShown = false;
  private redraw?: NodeJS.Timeout;

  constructor(
    private readonly screen: Screen = process.stderr,
    private readonly nowMs: () => number = () => performance.now(),
  ) {
    this.isLive = isLive(screen);
    this.writtenMs = this.isLive ? Number.NEGATIVE_INFINITY : nowMs();
  }

  /** Cheap enough to call for every item: most calls write nothing. */
  show(given: Step | string): void {
    const step = typeof given === "string" ? { text: given } : given;
    const nowMs = this.nowMs();
    const { done, total } = step;
    const isMeasured = done !== undefined && total !== undefined && total > 0;
    if (!isMeasured) this.pace.forget();
    const leftMs = isMeasured ? this.pace.leftMs(nowMs, done, total) : undefined;
    const waitMs = this.writtenMs + (this.isLive ? REDRAW_MS : PLAIN_LINE_MS) - nowMs;
    clearTimeout(this.redraw);
    if (waitMs > 0) {
      // The last of a burst may stand for long, so it must be the one on the screen.
      if (this.isLive) this.redraw = setTimeout(() => this.show(step), waitMs).unref();
      return;
    }
    this.writtenMs = nowMs;
    this.write(printable(step.text), isMeasured ? Math.min(1, Math.max(0, done / total)) : undefined, leftMs);
  }

  /** Takes the bar off the screen. Call it before printing anything else. */
  clear(): void {
    clearTimeout(this.redraw);
    if (this.isShown) this.screen.write(CLEAR_LINE);
    this.isShown = false;
  }

  private write(text: string, fraction: number | undefined, leftMs: number | undefined): void {
    const time = leftMs === undefined ? "" : `, ${describeDuration(Math.max(1000, leftMs))} left`;
    const figures = fraction === undefined ? "" : `${Math.floor(fraction * 100)}%${time}: `;
    if (!this.isLive) return void this.screen.write(`mfs: ${figures}${text}\n`);
    const columns = this.screen.columns || 80;
    const hasBar = fraction !== undefined && columns >= MIN_COLUMNS_FOR_BAR;
    const bar = hasBar ? `[${"#".repeat(Math.floor(fraction * BAR_COLUMNS)).padEnd(BAR_COLUMNS, "-")}] ` : "";
    // Wide characters take two columns, so wrapping is switched off as well as the line cut.
    this.screen.write(`${CLEAR_LINE}\x1b[?7l${(bar + figures + text).slice(0, columns - 1)}\x1b[?7h`);
    this.isShown = true;
  }
}

/** Runs `work` with a bar on standard error, which is gone when it ends. */
export async function withProgress<T>(work: (show: ShowProgress) => Promise<T>): Promise<T> {
  const bar = new ProgressBar();
  try {
    return await work((step) => bar.show(step));
  } finally {
    bar.clear();
  }
}
