import { existsSync, readFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { eventsOf, scratchFolder, simulate, traceAt, traceOf } from "../../../test/support/traces.js";
import { isTracePath } from "./event.js";
import { mapWindowsPath } from "./windows.js";

const CLIENT = "/usr/share/dbench/client.txt";
const HEADER = '{"format":"mfs-trace","version":1}\n';

describe("a Windows path", () => {
  it.each([
    ["C:\\Users\\ÄΣ\\ας", "c/users/äσ/ασ"],
    ["C:\\Straße", "c/straße"],
    ["\\\\?\\D:\\a\\.\\b\\\\c\\", "d/a/b/c"],
    ["C:\\a\\..\\..\\..\\etc/passwd", "c/etc/passwd"],
    ["..\\..\\x", "x"],
    ["\\\\host\\share\\..\\..\\x", "unc/host/share/x"],
    ["\\Device\\Mup\\;LanmanRedirector\\;Z:0001\\host\\share\\x", "unc/host/share/x"],
    ["C:\\dir:$I30:$INDEX_ALLOCATION", "c/dir"],
    ["C:\\a\\..::$DATA\\..::$DATA", "c"],
  ])("%s is %s", (written, path) => {
    expect(mapWindowsPath(written, 1)).toBe(path);
  });

  it("keeps long names apart, and is refused when it is too deep", () => {
    const [a, b] = ["a", "b"].map((end) => mapWindowsPath(`C:\\${"語".repeat(200)}${end}`, 1));
    expect([isTracePath(a!), isTracePath(b!), a === b]).toEqual([true, true, false]);
    expect(() => mapWindowsPath("\\a".repeat(2000), 9)).toThrow(/^line 9: .* over 3000 bytes/);
  });

  it("is always below the root", () => {
    const pieces = [
      "\\",
      "\\\\",
      "/",
      ".",
      "..",
      "C:",
      ":",
      "::$DATA",
      "?",
      "UNC",
      "a",
      "\0",
      "\ud800",
      "😀".repeat(70),
    ];
    const paths = fc.array(fc.constantFrom(...pieces), { maxLength: 10 });
    fc.assert(
      fc.property(paths, (parts) => isTracePath(mapWindowsPath(parts.join(""), 1))),
      { seed: 1, numRuns: 3000 },
    );
  });
});

describe("a dbench load file", () => {
  const load = String.raw`# a comment
Deltree "\c" NT_STATUS_OK
NTCreateX "\c" 0x1 0x2 1 NT_STATUS_OK
Close 1 NT_STATUS_OK
0.5 NTCreateX "\c\A File.doc" 0x40 0x2 2 NT_STATUS_OK
WriteX 2 0 100 100 0x00000000
ReadX 2 60 100 40 NT_STATUS_OK
Sleep 1500000 NT_STATUS_OK
Rename "\c\a file.DOC" "\c\b.doc" NT_STATUS_OK
SET_FILE_INFORMATION 2 1004 NT_STATUS_OK
NTCreateX "\c\b.doc" 0x40 0x2 -1 NT_STATUS_OBJECT_NAME_COLLISION
NTCreateX "\c\b.doc" 0x40 0x1 -1 NT_STATUS_SHARING_VIOLATION
FIND_FIRST "\c\*" 260 1366 3 NT_STATUS_OK
FIND_FIRST "\c\<.JNK" 260 1366 0 NT_STATUS_NO_SUCH_FILE
Rmdir "\c" NT_STATUS_DIRECTORY_NOT_EMPTY
Close 2 NT_STATUS_OK
Unlink "\c\b.doc" 0x6 NT_STATUS_OK
QUERY_PATH_INFORMATION "\c\b.doc" 1004 NT_STATUS_OBJECT_NAME_NOT_FOUND
`;

  it("replays with its times", async () => {
    const measures = await simulate(await traceOf(load));
    expect(measures).toMatchObject({ operations: 15, mismatches: 0, bytesRead: 40, bytesWritten: 100 });
    expect(measures.seconds).toBeCloseTo(1.5, 1);
  });

  it.each([
    ["100 40", "100 41", 7],
    ["1366 3", "1366 4", 13],
    ["<.JNK", "<.DOC", 14],
    ["NT_STATUS_OBJECT_NAME_NOT_FOUND", "NT_STATUS_OK", 18],
    ["Close 2", "Close 3", 16],
  ])("mismatches with %s changed to %s", async (from, to, line) => {
    const { firstMismatches } = await simulate(await traceOf(load.replace(from, to)));
    expect(firstMismatches.map((mismatch) => mismatch.line)).toEqual([line]);
  });

  it.each([
    ["ReadX 2 60", "ReadX 2 x", /line 7: "x" is not a whole number/],
    ["ReadX 2 60", "ReadX 2", /line 7: .* write ReadX HANDLE OFFSET SIZE RETURNED STATUS/],
    ["Rmdir", "Rmtree", /line 15: "Rmtree" is not a dbench command/],
    ["0x00000000", "fine", /line 6: "fine" is not a status/],
    ['Deltree "\\c"', 'Deltree "\\c\\.."', /line 2: the root cannot be/],
  ])("is refused with %s changed to %s", async (from, to, message) => {
    await expect(traceOf(load.replace(from, to).replaceAll("\n", "\r\n"))).rejects.toThrow(message);
  });

  it("from Debian starts without a mismatch", async ({ skip }) => {
    skip(!existsSync(CLIENT), `skipped, since ${CLIENT} is absent`);
    const start = readFileSync(CLIENT, "latin1").split("\n", 8000).join("\n");
    expect(await simulate(await traceOf(start))).toMatchObject({ operations: 8000, mismatches: 0 });
  });
});

describe("a trace of our own", () => {
  it("may be gzipped in several members, with any line ends", async () => {
    const parts = [`\ufeff${HEADER}`, '\r\n{"op":"mkdir","path":"a"}\r', '{"op":"stat","path":"a"}'];
    expect(eventsOf(await traceOf(Buffer.concat(parts.map((part) => gzipSync(part)))))).toEqual([
      { op: "mkdir", path: "a", line: 3 },
      { op: "stat", path: "a", line: 4 },
    ]);
  });

  it.each(["../x", "/etc", "a/../..", "a//b", "a/", ".", "a\0", "n".repeat(256)])("cannot name %j", async (path) => {
    await expect(traceOf([{ op: "rename", path: "a", to: path }])).rejects.toThrow(/line 2: to: write a relative path/);
  });

  it.each<[string | Buffer, RegExp]>([
    [HEADER.replace("1", "2"), /line 1: the trace has format 2, and this MFS reads 1; upgrade/],
    ['{"op":"mkdir","path":"a"}', /line 1: format: .*a trace starts with/],
    [`${HEADER}{"op":"mkdir","pa`, /line 2: this is not one whole JSON object/],
    [`${HEADER}{"op":"mkdir","path":"a","time":1}`, /line 2: Unrecognized key: "time"/],
    [`${HEADER}{"op":"read","handle":1,"offset":-1,"length":1}`, /line 2: offset: /],
    [HEADER + "x".repeat(2_000_000), /line 2: a line has at most 1 MB/],
    [gzipSync(HEADER.repeat(9)).subarray(0, 30), /the gzip data is damaged or cut off/],
    ["", /it is empty/],
    ["Dear diary", /not a trace of a known kind/],
    ["PML_\x09", /binary log; open it there, and save it as CSV/],
  ])("is refused with its cause (%#)", async (contents, message) => {
    await expect(traceOf(contents)).rejects.toThrow(message);
  });

  it("must be a file", async () => {
    await expect(traceAt(scratchFolder())).rejects.toThrow(/cannot read the trace .* \(EISDIR\)/);
    await expect(traceAt(`${scratchFolder()}/none`)).rejects.toThrow(/ENOENT/);
  });
});
