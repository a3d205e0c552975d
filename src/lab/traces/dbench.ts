/** dbench load files, version 3 and later: one client's SMB calls, each with its status and perhaps its time. */
import { MAX_FILE_BYTES } from "../../protocol/limits.js";
import { type Call, type EventSink, MAX_CALL_BYTES, MAX_TIME_MS, quote, TraceError } from "./event.js";
import { DISPOSITIONS, FAILURES, mapWindowsPath, UNREPEATABLE, wildcardSearch } from "./windows.js";

const DIRECTORY_OPTION = 0x1;
const DELETE_ON_CLOSE_OPTION = 0x1000;
/** A listing of everything includes "." and "..". */
const DOT_NAMES = 2;

/** What each command takes before its status. */
const USAGE: ReadonlyMap<string, string> = new Map([
  ["NTCreateX", "PATH OPTIONS DISPOSITION HANDLE"],
  ["Close", "HANDLE"],
  ["ReadX", "HANDLE OFFSET SIZE RETURNED"],
  ["WriteX", "HANDLE OFFSET SIZE RETURNED"],
  ["Flush", "HANDLE"],
  ["LockX", "HANDLE OFFSET SIZE"],
  ["UnlockX", "HANDLE OFFSET SIZE"],
  ["QUERY_FILE_INFORMATION", "HANDLE LEVEL"],
  ["SET_FILE_INFORMATION", "HANDLE LEVEL"],
  ["QUERY_PATH_INFORMATION", "PATH LEVEL"],
  ["QUERY_FS_INFORMATION", "LEVEL"],
  ["FIND_FIRST", "PATH LEVEL MOST COUNT"],
  ["Rename", "PATH PATH"],
  ["Unlink", "PATH ATTRIBUTES"],
  ["Mkdir", "PATH"],
  ["Rmdir", "PATH"],
  ["Deltree", "PATH"],
  ["Sleep", "MICROSECONDS"],
]);

const NUMBERED_STATUSES: ReadonlyMap<number, string> = new Map([
  [0, "OK"],
  [0xc0000008, "INVALID HANDLE"],
  [0xc000000f, "NO SUCH FILE"],
  [0xc0000011, "END OF FILE"],
  [0xc0000034, "NAME NOT FOUND"],
  [0xc0000035, "NAME COLLISION"],
  [0xc000003a, "PATH NOT FOUND"],
  [0xc0000101, "DIRECTORY NOT EMPTY"],
]);

export function isDbench(head: string): boolean {
  return new RegExp(`^[ \\t]*([\\d.]+[ \\t]+)?(${[...USAGE.keys()].join("|")})[ \\t]`, "m").test(head);
}

/** One line's words after its command. */
class Words {
  constructor(
    private readonly words: readonly string[],
    private readonly line: number,
  ) {}

  number(index: number, max = Number.MAX_SAFE_INTEGER): number {
    const word = this.words[index] ?? "";
    if (/^(\d+|0x[\da-f]+)$/i.test(word) && Number(word) <= max) return Number(word);
    throw new TraceError(this.line, `${quote(word)} is not a whole number from 0 to ${max}; correct the line`);
  }

  path(index: number, mayBeRoot = false): string {
    const path = mapWindowsPath(this.words[index] ?? "", this.line);
    if (path !== "" || mayBeRoot) return path;
    throw new TraceError(this.line, "the root cannot be made, moved or deleted; correct the line");
  }

  /** In Process Monitor's spelling, but for "OK". */
  status(): string {
    const word = this.words.at(-1) ?? "";
    if (/^0x[\da-f]+$/i.test(word)) return NUMBERED_STATUSES.get(Number(word)) ?? word;
    if (word.startsWith("NT_STATUS_")) return word.replace(/^NT_STATUS_(OBJECT_)?/, "").replaceAll("_", " ");
    throw new TraceError(this.line, `${quote(word)} is not a status; end the line with one such as NT_STATUS_OK`);
  }
}

export class DbenchReader {
  /** A path is absent once the file has been deleted. */
  readonly #open = new Map<number, { path: string | undefined; readonly deletesOnClose: boolean }>();
  #timeMs: number | undefined;

  constructor(private readonly sink: EventSink) {}

  read(text: string, line: number): void {
    if (text.startsWith("#")) return;
    const all = (text.match(/"[^"]*"|\S+/g) ?? []).map((word) => word.replace(/^"(.*)"$/, "$1"));
    if (/^\d+(\.\d+)?$/.test(all[0] ?? "")) this.#timeMs = Number(all.shift()) * 1000;
    const command = all.shift() ?? "";
    const usage = USAGE.get(command);
    if (usage === undefined)
      throw new TraceError(line, `${quote(command)} is not a dbench command; correct or delete the line`);
    if (all.length !== usage.split(" ").length + 1)
      throw new TraceError(line, `${command} has too many or too few words; write ${command} ${usage} STATUS`);
    const words = new Words(all, line);
    const status = words.status();
    if (command === "Sleep") this.#timeMs = (this.#timeMs ?? 0) + words.number(0) / 1000;
    if ((this.#timeMs ?? 0) > MAX_TIME_MS)
      throw new TraceError(line, "the time is over a year; give seconds from the start");
    const isEnd = status === "END OF FILE" && command === "ReadX";
    if (command === "Sleep") this.sink.skip("pauses, which count as think time");
    else if (status !== "OK" && !isEnd && !FAILURES.has(status)) this.sink.skip(UNREPEATABLE);
    else
      for (const call of this.#callsOf(command, words, status))
        this.sink.add(Object.assign(call, { line, timeMs: this.#timeMs }));
  }

  #callsOf(command: string, words: Words, status: string): Call[] {
    const error = FAILURES.get(status);
    switch (command) {
      case "NTCreateX": {
        const [path, options] = [words.path(0, true), words.number(1)];
        const opening = [...DISPOSITIONS.values()][words.number(2, DISPOSITIONS.size - 1)];
        const handle = error ? 0 : words.number(3);
        if (!error) this.#open.set(handle, { path, deletesOnClose: (options & DELETE_ON_CLOSE_OPTION) !== 0 });
        // A load file does not say what access was asked for, and dbench itself opens every file to write.
        return [
          {
            op: "open",
            path,
            handle,
            write: true,
            ...opening,
            type: options & DIRECTORY_OPTION ? "directory" : undefined,
            error,
          },
        ];
      }
      case "Close": {
        const handle = words.number(0);
        const { path, deletesOnClose } = this.#open.get(handle) ?? {};
        this.#open.delete(handle);
        return [{ op: "close", handle, error }, ...(deletesOnClose && path ? [{ op: "delete", path } as const] : [])];
      }
      case "ReadX":
      case "WriteX": {
        const [handle, offset] = [words.number(0), words.number(1, MAX_FILE_BYTES)];
        const length = words.number(2, MAX_CALL_BYTES);
        const count = status === "OK" ? words.number(3, length) : 0;
        return [
          command === "ReadX"
            ? { op: "read", handle, offset, length, count, error }
            : { op: "write", handle, offset, length: count, error },
        ];
      }
      case "Flush":
        return [{ op: "sync", handle: words.number(0), error }];
      case "SET_FILE_INFORMATION": {
        const path = this.#open.get(words.number(0))?.path;
        return [path === undefined ? { op: "fstat", handle: words.number(0), error } : { op: "touch", path, error }];
      }
      case "QUERY_PATH_INFORMATION":
        return [{ op: "stat", path: words.path(0, true), error }];
      case "QUERY_FS_INFORMATION":
        return [{ op: "stat", path: "", error }];
      case "FIND_FIRST": {
        const [path, most, found] = [words.path(0, true), words.number(2), words.number(3)];
        const search = wildcardSearch(path);
        if (!search) return [{ op: "stat", path, error }];
        if (error) return [status === "NO SUCH FILE" ? { ...search, count: 0 } : { ...search, error }];
        return [{ ...search, count: found < most ? Math.max(0, found - (search.pattern ? 0 : DOT_NAMES)) : undefined }];
      }
      case "Rename": {
        const [path, to] = [words.path(0), words.path(1)];
        if (error === "EEXIST") return [{ op: "stat", path: to }];
        if (!error) this.#move(path, to);
        return [{ op: "rename", path, to, error }];
      }
      case "Unlink":
      case "Rmdir":
        if (!error) this.#move(words.path(0), undefined);
        return [{ op: "delete", path: words.path(0), type: command === "Rmdir" ? "directory" : "file", error }];
      case "Mkdir":
        return [{ op: "mkdir", path: words.path(0), error }];
      case "Deltree":
        return [{ op: "delete-tree", path: words.path(0) }];
      default:
        // A query of an open file, or a lock, which one client always gets. Either needs the handle to be good.
        return [{ op: "fstat", handle: words.number(0), error }];
    }
  }

  #move(from: string, to: string | undefined): void {
    for (const open of this.#open.values()) if (open.path === from) open.path = to;
  }
}
