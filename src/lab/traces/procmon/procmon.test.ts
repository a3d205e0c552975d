import { existsSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { describe, expect, it } from "vitest";
import { eventsOf, scratchFolder, simulate, traceAt, traceOf } from "../../../../test/support/traces.js";
import { replayOnDirectory } from "../../replay/on-directory.js";

const CAPTURE = "../shared/data/procmon/win10-x64-desktop.csv.gz";
const SEVEN = ["Time of Day", "Process Name", "PID", "Operation", "Path", "Result", "Detail"];
const READING = "Desired Access: Generic Read, Disposition: Open, Options: Non-Directory File, OpenResult: Opened";
const CREATING = "Desired Access: Generic Read/Write, Disposition: OpenIf, Options: , OpenResult: Created";
const DELETING = "Desired Access: Read Attributes, Delete, Disposition: Open, Options: , OpenResult: Opened";

type Row = [operation: string, path: string, detail?: string, result?: string, more?: Record<string, string>];

function csv(rows: Row[], columns = SEVEN, delimiter = ","): string {
  const records = rows.map(
    ([Operation, Path, Detail = "", Result = "SUCCESS", more], index): Record<string, string> => {
      const time = `1:00:${`${index % 60}`.padStart(2, "0")}.0000000 PM`;
      return { "Time of Day": time, "Process Name": "a.exe", PID: "7", Operation, Path, Result, Detail, ...more };
    },
  );
  const lines = [columns, ...records.map((record) => columns.map((column) => record[column] ?? ""))];
  return `\ufeff${lines.map((line) => `${line.map((field) => `"${field.replaceAll('"', '""')}"`).join(delimiter)}\r\n`).join("")}`;
}

const SAMPLE: Row[] = [
  ["CreateFile", "C:\\Größe\\a, b.txt", READING],
  ["ReadFile", "C:\\Größe\\a, b.txt", "Offset: 1,024, Length: 65,536, Priority: Normal"],
  ["CloseFile", "C:\\Größe\\a, b.txt"],
];

const events = async (contents: string | Buffer) => eventsOf(await traceOf(contents));
const timesOf = async (...times: string[]) =>
  (await events(csv(times.map((time) => ["QueryOpen", "C:\\a", "", "SUCCESS", { "Time of Day": time }])))).map(
    ({ timeMs }) => timeMs,
  );

/** Replays without a mismatch, and gives the calls in brief. */
async function replayed(rows: Row[]) {
  const trace = await traceOf(csv(rows));
  const measures = await simulate(trace);
  expect(measures.firstMismatches).toEqual([]);
  const calls = eventsOf(trace).map((event) => ("path" in event ? `${event.op} ${event.path}` : event.op));
  return { ...measures, calls, skipped: trace.skipped, files: trace.initial.filter(({ type }) => type === "file") };
}

describe("a Process Monitor export", () => {
  it("gives calls with their process, time and line", async () => {
    expect(await events(csv(SAMPLE))).toMatchObject([
      { op: "open", path: "c/größe/a, b.txt", write: false, process: "a.exe 7", timeMs: 0, line: 2 },
      { op: "read", offset: 1024, length: 65_536, count: 65_536, timeMs: 1000, line: 3 },
      { op: "close", line: 4 },
    ]);
  });

  const many = [...SEVEN, "Duration", "Command Line", ...Array.from({ length: 18 }, (_, index) => `Other ${index}`)];
  it.each<[string, string | Buffer]>([
    ["no byte-order mark", csv(SAMPLE).slice(1)],
    ["27 columns in another order", csv(SAMPLE, many.toReversed())],
    ["gzip", gzipSync(csv(SAMPLE))],
    ["UTF-16 and tabs", Buffer.from(csv(SAMPLE, SEVEN, "\t"), "utf16le")],
    ["a legacy code page and semicolons", Buffer.from(csv(SAMPLE, SEVEN, ";").slice(1), "latin1")],
    ["only the quotes that are needed", csv(SAMPLE).replace(/"([^",\r\n]*)"(?=[,\r])/g, "$1")],
    [
      "a stray byte in a skipped row",
      Buffer.concat([Buffer.from(`${csv(SAMPLE)},,,RegOpenKey,`), Buffer.from([0xe9]), Buffer.from(",SUCCESS,")]),
    ],
    ["Unix line ends and empty rows at the end", `${csv(SAMPLE).replaceAll("\r\n", "\n")},,,,,,\n\n`],
    ["old Mac line ends", csv(SAMPLE).replaceAll("\r\n", "\r")],
    ...[".", "\u00a0", "\u202f", " ", "\u2019", ""].map((mark): [string, string] => [
      `thousands separated by ${JSON.stringify(mark)}`,
      csv(SAMPLE).replace(/(?<=\d),(?=\d)/g, mark),
    ]),
  ])("is the same with %s", async (_, contents) => {
    expect(await events(contents)).toEqual(await events(csv(SAMPLE)));
  });

  it("has times of 12 or 24 hours, with a point or a comma, through noon and midnight", async () => {
    expect(await timesOf("11:59:59.5000000 PM", "12:00:00.2500000 AM", "1:00:00.0 AM")).toEqual([0, 750, 3_600_500]);
    expect(await timesOf("11:59:59.5000000 AM", "12:00:00.2500000 p. m.")).toEqual([0, 750]);
    expect(await timesOf("23:59:59,5000000", "0:00:00,2500000", "13.00.00,0")).toEqual([0, 750, 46_800_500]);
    expect(await timesOf("下午 11:59:59.5", "上午 12:00:00.25", "上午 1:00:00.0")).toEqual([0, 750, 3_600_500]);
    expect(await timesOf("23:59:59.0", "0:00:00.1", "23:59:59.9", "0:00:01.0")).toEqual([0, 1100, 900, 2000]);
  });

  it("warns of times that a spreadsheet rounded or sorted, and of letters that it lost", async () => {
    const warnings = async (text: string) => (await traceOf(text)).warnings;
    expect(await timesOf("59:59.9", "00:01.0")).toEqual([0, 1100]);
    expect(await warnings(csv(SAMPLE))).toEqual([]);
    expect(await warnings(csv(SAMPLE, SEVEN.slice(1)))).toEqual([expect.stringMatching(/no Time of Day/)]);
    expect(await warnings(csv(SAMPLE).replace(/1:(00:\d\d\.0)0+ PM/g, "$1"))).toEqual([
      expect.stringMatching(/rounded.*spreadsheet/),
    ]);
    expect(await warnings(csv(SAMPLE).replace("1:00:00", "1:30:00"))).toEqual([
      expect.stringMatching(/time goes back/),
    ]);
    expect(await warnings(csv(SAMPLE).replaceAll("öß", "??"))).toEqual([
      expect.stringMatching(/"\?" in place of letters/),
    ]);
  });

  const before: Row[] = [["RegSetValue", "HKCU\\x", "Data: one\rtwo\r\nthree"], ...SAMPLE];
  it.each<[string, RegExp]>([
    [csv(before).replace("65,536", "lots"), /line 5: the Detail .* has no Length/],
    [csv(before).replace("65,536", "65,5"), /line 5: the Detail .* has no Length/],
    [csv(before).replace("65,536", "9,999,999,999"), /line 5: .* no Length from 0 to 1073741824/],
    [csv(before).replace("1:00:03.0000000 PM", "0.5417"), /line 6: "0.5417" is not a time.*spreadsheet/],
    [csv(before).replace('"ReadFile"', '"Read"File"'), /line 5: the row has a quotation mark out of place/],
    [csv(before).replace('"ReadFile"', '"ReadFile",""'), /line 5: the row has 8 fields and the header 7/],
    [csv(before).slice(0, -20), /line 6: the row .* is cut off/],
    [`A title\n\n${csv(before).slice(1)}1,2\n`, /line 9: the row has 2 fields/],
    [csv(SAMPLE, SEVEN.slice(0, 6)), /line 1: there is no Detail column/],
    [`${csv([])}"${"x".repeat(1_100_000)}`, /line 2: the row is longer than 1 MB/],
    [csv(before.slice(0, 1)), /no file operations/],
  ])("is refused for a bad row (%#)", async (text, message) => {
    await expect(traceOf(text)).rejects.toThrow(message);
  });

  it("counts neither failed reads, paging I/O, nor what is not a file", async () => {
    const result = await replayed([
      ["RegQueryValue", "HKLM\\x", "Type: REG_SZ, Length: 4, Data: a\rb"],
      ["TCP Send", "host:1 -> host:2", "Length: 99, seqnum: 0"],
      ["ReadFile", "C:\\a", "Offset: 0, Length: 100", "FAST IO DISALLOWED"],
      ["ReadFile", "C:\\a", "Offset: 0, Length: 100"],
      ["ReadFile", "C:\\a", "Offset: 0, Length: 4,096, I/O Flags: Non-cached, Paging I/O, Priority: Normal"],
      ["ReadFile", "C:\\a", "Offset: 100, Length: 8,192", "END OF FILE"],
      ["WriteFile", "\\Device\\NamedPipe\\p", "Offset: 0, Length: 5"],
      ["WriteFile", "\\\\host\\PIPE\\p", "Offset: 0, Length: 5"],
      ["ReadFile", "C:", "Offset: 0, Length: 512"],
    ]);
    expect(result).toMatchObject({ bytesRead: 100, bytesWritten: 0, calls: ["open c/a", "read", "read"] });
    expect(result.skipped).toMatchObject({ "registry operations": 1, "network operations": 1, "paging I/O": 1 });
  });

  it("has streams, UNC paths, and one file under several spellings", async () => {
    const { files } = await replayed([
      ["ReadFile", "\\\\Host\\Share\\A.txt", "Offset: 0, Length: 10"],
      ["ReadFile", "\\\\?\\UNC\\host\\share\\a.TXT::$DATA", "Offset: 10, Length: 10"],
      ["ReadFile", "\\\\host\\share\\a.txt:Zone.Identifier:$DATA", "Offset: 0, Length: 26"],
    ]);
    expect(files.map(({ path, size }) => [path, size])).toEqual([
      ["unc/host/share/a.txt", 20],
      ["unc/host/share/a.txt:zone.identifier", 26],
    ]);
  });

  it.each<[string, Row[]]>([
    [
      "SetDispositionInformationFile",
      [
        ["CreateFile", "C:\\a", DELETING],
        ["SetDispositionInformationFile", "C:\\a", "Delete: True"],
      ],
    ],
    [
      "SetDispositionInformationEx",
      [
        ["CreateFile", "C:\\a", DELETING],
        ["SetDispositionInformationEx", "C:\\a", "Flags: FILE_DISPOSITION_DELETE, FILE_DISPOSITION_POSIX_SEMANTICS"],
      ],
    ],
    ["Delete On Close", [["CreateFile", "C:\\a", DELETING.replace("Options: ", "Options: Delete On Close")]]],
  ])("deletes at the close that follows %s", async (_, rows) => {
    const { calls } = await replayed([
      ...rows,
      ["QueryOpen", "C:\\a"],
      ["CloseFile", "C:\\a"],
      ["CreateFile", "C:\\a", READING, "NAME NOT FOUND"],
    ]);
    expect(calls).toEqual(["stat c/a", "stat c/a", "delete c/a", "open c/a"]);
  });

  it("takes back a delete", async () => {
    const { calls } = await replayed([
      ["CreateFile", "C:\\a", DELETING],
      ["SetDispositionInformationFile", "C:\\a", "Delete: True"],
      ["SetDispositionInformationEx", "C:\\a", "Flags: FILE_DISPOSITION_DO_NOT_DELETE"],
      ["CloseFile", "C:\\a"],
    ]);
    expect(calls).toEqual(["stat c/a"]);
  });

  it.each(["C:\\d\\part", "C:\\d\\x, Length: 1"])(
    "follows a rename, with its streams, to a close of %s",
    async (closed) => {
      const { calls } = await replayed([
        ["CreateFile", "C:\\d\\part", CREATING],
        ["WriteFile", "C:\\d\\part", "Offset: 0, Length: 10"],
        ["CreateFile", "C:\\d\\part:s", CREATING],
        ["SetRenameInformationFile", "C:\\d\\part", "ReplaceIfExists: True, FileName: C:\\d\\x, Length: 1"],
        ["CloseFile", closed],
        ["QueryOpen", "C:\\d\\x, Length: 1", "EndOfFile: 10"],
        ["QueryOpen", "C:\\d\\part:s", "", "NAME NOT FOUND"],
      ]);
      expect(calls.slice(3, 6)).toEqual(["rename c/d/part", "rename c/d/part:s", "close"]);
    },
  );

  it("infers a size from before an append, and tells directories from files", async () => {
    const { files, calls } = await replayed([
      ["WriteFile", "C:\\d\\log", "Offset: -1, Length: 30"],
      ["QueryStandardInformationFile", "C:\\d\\log", "AllocationSize: 4,096, EndOfFile: 1,030, Directory: False"],
      ["CreateFile", "C:\\e", READING.replace("Non-Directory File", "Open For Backup")],
      ["QueryDirectory", "C:\\e\\*.txt", "Filter: *.txt, 1: a.txt"],
      ["QueryDirectory", "C:\\e", "0: b.txt"],
      ["QueryDirectory", "C:\\e\\none", "Filter: none", "NO SUCH FILE"],
      ["CreateFile", "C:\\f", READING, "IS DIRECTORY"],
      ["CreateFile", "C:\\f", "Disposition: Create, Options: Directory", "NAME COLLISION"],
    ]);
    expect(files.map(({ path, size }) => [path, size])).toEqual([["c/d/log", 1000]]);
    expect(calls.slice(3)).toEqual(["open c/e", "list c/e", "stat c/e/none", "stat c/f", "open c/f"]);
  });

  it("may be the advanced output", async () => {
    const { calls } = await replayed([
      ["IRP_MJ_CREATE", "C:\\a", CREATING],
      ["FASTIO_WRITE", "C:\\a", "Offset: 0, Length: 9"],
      ["IRP_MJ_SET_INFORMATION", "C:\\a", "Type: SetEndOfFileInformationFile, EndOfFile: 5"],
      ["IRP_MJ_CLEANUP", "C:\\a"],
      ["IRP_MJ_CLOSE", "C:\\a"],
    ]);
    expect(calls).toEqual(["open c/a", "write", "truncate", "close"]);
  });

  it("keeps a bounded number of files open", async () => {
    const rows = Array.from({ length: 4100 }, (_, index): Row => ["ReadFile", `C:\\${index}`, "Offset: 0, Length: 1"]);
    expect((await events(csv(rows))).filter(({ op }) => op === "close")).toHaveLength(100);
  });

  it("from Windows 10 replays without a mismatch, and gives its totals", async ({ skip }) => {
    skip(!existsSync(CAPTURE), `skipped, since ${CAPTURE} is absent`);
    const measures = await replayOnDirectory(scratchFolder(), await traceAt(CAPTURE), { timeScale: 0 });
    expect(measures).toMatchObject({ mismatches: 0, bytesRead: 644_071, bytesWritten: 1_128_673 });
  });
});
