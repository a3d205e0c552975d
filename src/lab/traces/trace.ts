/** A trace that is ready to replay: its events, and what they say of the files that were there before them. */
import type { EntryType, EventSink, TraceEvent } from "./event.js";
import { Model } from "./model.js";
import { closeSpool, type Spool, SpoolWriter } from "./spool.js";

export interface InitialEntry {
  readonly path: string;
  readonly type: EntryType;
  readonly size: number;
  readonly wasOpened: boolean;
}

/** Plain data, so that worker threads can share it. It holds a file descriptor until `closeTrace`. */
export interface Trace {
  readonly format: string;
  readonly description: string | undefined;
  readonly spool: Spool;
  readonly events: number;
  readonly durationMs: number;
  readonly processes: number;
  /** Like `largestBytes`, without the files that are left out. */
  readonly writtenBytes: number;
  /** Each after its directory. */
  readonly initial: readonly InitialEntry[];
  /** The serials of the directories among `initial`, which an open may reach before any call shows what they are. */
  readonly directories: ReadonlySet<number>;
  /** The serials of the files that are left out for their size. */
  readonly dropped: ReadonlySet<number>;
  /** The largest size that a file reaches, among those that are kept. */
  readonly largestBytes: number;
  /** Rows of the file that gave no event, by reason. */
  readonly skipped: Readonly<Record<string, number>>;
  readonly warnings: readonly string[];
}

export class TraceBuilder implements EventSink {
  readonly #spool = new SpoolWriter();
  readonly #model = new Model();
  readonly #processes = new Set<string | undefined>();
  readonly #dropped = new Set<number>();
  readonly #skipped = new Map<string, number>();
  readonly #warnings = new Set<string>();
  #events = 0;
  #firstMs: number | undefined;
  #lastMs = 0;
  #largestBytes = 0;
  #writtenBytes = 0;

  constructor(private readonly maxFileBytes = Number.POSITIVE_INFINITY) {}

  add(event: TraceEvent): void {
    const entry = this.#model.apply(event);
    const size = entry?.type === "directory" ? 0 : Math.max(entry?.size ?? 0, entry?.initialSize ?? 0);
    if (entry && size > this.maxFileBytes) this.#dropped.add(entry.serial);
    else {
      this.#largestBytes = Math.max(this.#largestBytes, size);
      if (event.op === "write") this.#writtenBytes += event.length;
    }
    if (event.timeMs !== undefined) {
      this.#firstMs ??= event.timeMs;
      this.#lastMs = Math.max(this.#lastMs, event.timeMs + (event.durationMs ?? 0));
    }
    this.#processes.add(event.process);
    this.#events++;
    this.#spool.add(event);
  }

  skip(reason: string): void {
    this.#skipped.set(reason, (this.#skipped.get(reason) ?? 0) + 1);
  }

  warn(message: string): void {
    this.#warnings.add(message);
  }

  finish(format: string, description?: string): Trace {
    const originals = this.#model.originals.filter(
      (entry) => entry.exists && !(entry.mayBeNew && entry.initialSize === 0),
    );
    const directories = new Set([
      0,
      ...originals.filter(({ type }) => type === "directory").map(({ serial }) => serial),
    ]);
    const dropped = new Set([...this.#dropped].filter((serial) => !directories.has(serial)));
    const initial = originals
      .filter(({ serial }) => !dropped.has(serial))
      .map(({ initialPath, type = "file", initialSize, wasOpened }) => ({
        path: initialPath,
        type,
        size: type === "file" ? initialSize : 0,
        wasOpened,
      }));
    return {
      format,
      description,
      spool: this.#spool.finish(),
      events: this.#events,
      durationMs: this.#lastMs - (this.#firstMs ?? 0),
      processes: this.#processes.size,
      writtenBytes: this.#writtenBytes,
      initial,
      directories,
      dropped,
      largestBytes: this.#largestBytes,
      skipped: Object.fromEntries(this.#skipped),
      warnings: [...this.#warnings],
    };
  }

  abandon(): void {
    closeSpool(this.#spool);
  }
}

export function closeTrace(trace: Trace): void {
  closeSpool(trace.spool);
}
