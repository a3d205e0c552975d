/** Turns Process Monitor's rows into calls. */
import type { ErrnoCode } from "../../../protocol/errors.js";
import { MAX_FILE_BYTES } from "../../../protocol/limits.js";
import { type Call, type EntryType, type EventSink, MAX_CALL_BYTES, parentOf, quote, TraceError } from "../event.js";
import { DISPOSITIONS, FAILURES, mapWindowsPath, type Opening, UNREPEATABLE, wildcardSearch } from "../windows.js";
import { Detail, durationMsOf, Stopwatch } from "./fields.js";
import { type Open, OpenTable } from "./open-table.js";
import { isFilePath, type Kind, kindOf, skipReasonOf } from "./operations.js";
import type { Row } from "./rows.js";

/** A capture may never show a close. Past this many opens the oldest is closed, and opened again if it is used. */
const MAX_OPENS = 4000;
const AT_END = "-1";
const AT_POSITION = "-2";
const READS = /Read Data|Generic Read|Execute/;
const WRITES = /Write Data|Append Data|Generic (Read\/)?Write|All Access/;
const NO_EFFECT = "file operations that a replay does not need";

/** What an open did says more than what it asked for. */
const OPEN_RESULTS: ReadonlyMap<string | undefined, Opening> = new Map([
  ["Created", { create: "new" }],
  ["Opened", {}],
  ["Overwritten", { truncate: true }],
]);

/** Results that tell what kind of thing is at the path. */
const WRONG_TYPES: ReadonlyMap<string, EntryType> = new Map([
  ["IS DIRECTORY", "directory"],
  ["NOT A DIRECTORY", "file"],
]);

/** A query whose last field overflowed has still given the rest. */
const REPEATABLE = new Set(["SUCCESS", "END OF FILE", "BUFFER OVERFLOW", ...FAILURES.keys(), ...WRONG_TYPES.keys()]);

/** One row that is worth replaying. */
interface Action {
  readonly process: string;
  readonly path: string;
  readonly detail: Detail;
  readonly error: ErrnoCode | undefined;
  readonly row: Row;
}

export class ProcmonReader {
  readonly #opens = new OpenTable();
  /** The streams that files are known to have, which share their fate. */
  readonly #streams = new Map<string, Set<string>>();
  readonly #stopwatch: Stopwatch;
  #handles = 0;

  constructor(private readonly sink: EventSink) {
    this.#stopwatch = new Stopwatch(sink);
  }

  read(row: Row): void {
    const detail = new Detail(row.detail, row.line);
    const kind = kindOf(row.operation, detail);
    if (kind === undefined) this.sink.skip(skipReasonOf(row.operation) ?? NO_EFFECT);
    else if (!isFilePath(row.path)) this.sink.skip("pipes, devices and whole volumes");
    else if (detail.get("I/O Flags")?.includes("Paging I/O")) this.sink.skip("paging I/O");
    else if (REPEATABLE.has(row.result)) this.#replay(kind, row, detail);
    else this.sink.skip(row.result === "NO MORE FILES" ? NO_EFFECT : UNREPEATABLE);
  }

  #replay(kind: Kind, row: Row, detail: Detail): void {
    const { line, result } = row;
    const error = FAILURES.get(result);
    const process = `${row.processName} ${row.pid}`.trim();
    const path = mapWindowsPath(row.path, line);
    if (kind !== "list" && !error && path.includes("?"))
      this.sink.warn(
        'some names have "?" in place of letters, as a spreadsheet saves them, so files may be confused; save as CSV UTF-8',
      );
    const time = row.time || row.relativeTime;
    if (time === "") this.sink.warn("some rows have no Time of Day, and so no think time; export with that column");
    const timeMs = time === "" ? undefined : this.#stopwatch.read(time, line);
    const durationMs = durationMsOf(row.duration, line);
    const type = WRONG_TYPES.get(result);
    const calls: Call[] = type
      ? [{ op: "stat", path, type }]
      : this.#callsOf(kind, { process, path, detail, error, row });
    if (calls.length === 0) this.sink.skip(NO_EFFECT);
    for (const oldest of this.#opens.all) {
      if (this.#opens.all.size <= MAX_OPENS) break;
      calls.push(...this.#close(oldest));
    }
    for (const call of calls) this.sink.add(Object.assign(call, { line, timeMs, durationMs, process }));
  }

  #callsOf(kind: Kind, action: Action): Call[] {
    const { process, path, detail, error } = action;
    if (kind === "open") return this.#open(action);
    if (kind === "list") return this.#list(action);
    if (kind === "query") return this.#query(action);
    if (kind === "rename") return this.#rename(action);
    if (kind === "delete" && error === "ENOTEMPTY") return [{ op: "delete", path, type: "directory", error }];
    if (error) return [];
    const open = this.#opens.find(process, path);
    switch (kind) {
      case "close":
        return open ? this.#close(open) : [];
      case "touch":
        return [{ op: "touch", path: open?.path ?? path }];
      case "delete": {
        const deletes =
          detail.get("Delete")?.toLowerCase() === "true" || detail.has("Flags", "FILE_DISPOSITION_DELETE");
        // The name goes when the handle is closed, and until then the program can change its mind.
        if (open) open.deletesOnClose = deletes;
        return deletes && !open ? this.#delete(path) : [];
      }
      case "sync":
        return open?.handle === undefined ? [] : [{ op: "sync", handle: open.handle }];
      default:
        return this.#transfer(kind, action);
    }
  }

  #open({ process, path, detail, error }: Action): Call[] {
    const opening =
      OPEN_RESULTS.get(detail.get("OpenResult")) ?? DISPOSITIONS.get(detail.get("Disposition") ?? "") ?? {};
    const access = detail.get("Desired Access") ?? "";
    const type = detail.has("Options", "Directory") ? "directory" : undefined;
    const changes = opening.create !== undefined || opening.truncate === true;
    const write = changes || WRITES.test(access);
    // Windows opens a file to look at its attributes, where other systems have `stat`.
    const isLook = !changes && (type !== undefined || !(write || READS.test(access)));
    const handle = ++this.#handles;
    const call: Call = isLook
      ? { op: "stat", path, type, error }
      : { op: "open", path, handle, write, type, ...opening, error };
    if (error) return [call];
    const open = this.#opens.add(process, path, true);
    open.deletesOnClose = detail.has("Options", "Delete On Close");
    if (!isLook) Object.assign(open, { handle, isWritable: write });
    const colon = path.indexOf(":", path.lastIndexOf("/") + 2);
    if (colon > 0)
      this.#streams.set(
        path.slice(0, colon),
        (this.#streams.get(path.slice(0, colon)) ?? new Set()).add(path.slice(colon)),
      );
    return [call, ...(opening.truncate ? this.#deleteStreams(path) : [])];
  }

  #close(open: Open): Call[] {
    this.#opens.remove(open);
    const closing: Call[] = open.handle === undefined ? [] : [{ op: "close", handle: open.handle }];
    return open.deletesOnClose ? [...closing, ...this.#delete(open.path)] : closing;
  }

  #transfer(kind: "read" | "write" | "truncate", { process, path, detail, row }: Action): Call[] {
    const calls: Call[] = [];
    const write = kind !== "read";
    const open =
      this.#opens.find(process, path, ({ handle, isWritable }) => handle !== undefined && (isWritable || !write)) ??
      this.#opens.find(process, path, ({ handle }) => handle === undefined) ??
      this.#opens.add(process, path, false);
    if (open.handle === undefined) {
      open.handle = ++this.#handles;
      open.isWritable = write;
      calls.push({ op: "open", path: open.path, handle: open.handle, write });
    }
    const { handle } = open;
    if (kind === "truncate")
      return [...calls, { op: "truncate", handle, size: detail.number("EndOfFile", MAX_FILE_BYTES) }];
    const length = detail.number("Length", MAX_CALL_BYTES);
    if (write && detail.get("Offset") === AT_END) return [...calls, { op: "write", handle, length }];
    const offset = detail.get("Offset") === AT_POSITION ? open.position : detail.number("Offset", MAX_FILE_BYTES);
    // A success shows the length that was moved, and a failure the one that was asked for.
    const count = row.result === "SUCCESS" ? length : 0;
    open.position = offset + count;
    return [
      ...calls,
      write ? { op: "write", handle, offset, length: count } : { op: "read", handle, offset, length, count },
    ];
  }

  #query({ process, path, detail, error }: Action): Call[] {
    if (error) return [{ op: "stat", path, error }];
    const open = this.#opens.find(process, path);
    // A stream shows the attributes of what it belongs to.
    const isDirectory =
      detail.get("Directory") === "True" ||
      (/^[RHS]*D/.test(detail.get("FileAttributes") ?? "") && !path.includes(":"));
    if (isDirectory) return [{ op: "stat", path: open?.path ?? path, type: "directory" }];
    const size = detail.optionalNumber("EndOfFile", MAX_FILE_BYTES);
    return [
      open?.handle === undefined
        ? { op: "stat", path: open?.path ?? path, size }
        : { op: "fstat", handle: open.handle, size },
    ];
  }

  /** The first row of a search has its filter at the end of its path. Later ones only fetch more names. */
  #list({ process, path, detail, error, row }: Action): Call[] {
    const lastName = row.path.slice(row.path.lastIndexOf("\\") + 1);
    const hasFilter = lastName !== "" && `${detail.rest("Filter")},`.startsWith(`${lastName},`);
    const open = this.#opens.find(process, hasFilter ? parentOf(path) : path);
    const wasListed = open?.wasListed;
    if (open) open.wasListed = true;
    if (hasFilter) return [wildcardSearch(path) ?? { op: "stat", path, error }];
    return wasListed ? [] : [wildcardSearch(path) ?? { op: "list", path }];
  }

  #rename({ path: shown, process, detail, error, row }: Action): Call[] {
    const written = detail.rest("FileName");
    if (!written)
      throw new TraceError(row.line, `the Detail ${quote(detail.text)} has no FileName; correct or delete the row`);
    const path = this.#opens.find(process, shown)?.path ?? shown;
    const to = mapWindowsPath(written.includes("\\") ? written : `${row.path}\\..\\${written}`, row.line);
    if (error || to === "") return error === "EEXIST" ? [{ op: "stat", path: to }] : [];
    const streams = this.#streams.get(path) ?? new Set();
    this.#streams.delete(path);
    const calls: Call[] = [{ op: "rename", path, to }, ...this.#deleteStreams(to)];
    for (const stream of streams) calls.push({ op: "rename", path: path + stream, to: to + stream });
    if (streams.size > 0) this.#streams.set(to, streams);
    this.#opens.rename(path, to);
    return calls;
  }

  #delete(path: string): Call[] {
    const colon = path.lastIndexOf(":");
    if (colon > 0) this.#streams.get(path.slice(0, colon))?.delete(path.slice(colon));
    // Several handles may each have asked for it.
    for (const open of this.#opens.of(path)) open.deletesOnClose = false;
    return [{ op: "delete", path }, ...this.#deleteStreams(path)];
  }

  #deleteStreams(path: string): Call[] {
    const streams = [...(this.#streams.get(path) ?? [])];
    this.#streams.delete(path);
    return streams.map((stream) => ({ op: "delete", path: path + stream }));
  }
}
