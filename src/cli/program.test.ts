import { afterEach, describe, expect, test, vi } from "vitest";
import { nearestWord } from "../platform/spelling.js";
import { type Command, commandNamedBy, fullName } from "./command.js";
import { complete } from "./completion.js";
import { parseMountOptions } from "./mount-helper.js";
import { render } from "./output.js";
import { buildProgram, runProgram } from "./program.js";

function everyCommand(command: Command): Command[] {
  return [command, ...command.commands.flatMap((inner) => everyCommand(inner as Command))];
}

/** The words after "mfs", up to where the shell would end that command. */
function wordsOf(line: string): string[] {
  const words = /\bmfs (.*?)(?: [|&>]|\)|$)/.exec(line)![1]!.match(/"[^"]*"|'[^']*'|\S+/g)!;
  return words.map((word) => word.replace(/^["']|["']$/g, ""));
}

afterEach(() => {
  vi.unstubAllEnvs();
  process.exitCode = undefined;
});

test.each(everyCommand(buildProgram()).map((command) => [fullName(command), command] as const))(
  "%s has a description and an example, which parses",
  async (name, command) => {
    expect(command.description()).not.toBe("");
    expect(command.helpInformation()).toMatch(new RegExp(`\nExamples?:\n[^]*${name} ?`));
    if (command.commands.length > 0) return;
    expect(command.examples, 'add .example("mfs ...") to it').not.toEqual([]);
    for (const { line } of command.examples) {
      const program = buildProgram();
      const ran: string[] = [];
      const leaves = everyCommand(program).filter(({ commands }) => commands.length === 0);
      for (const leaf of leaves) leaf.action(() => void ran.push(fullName(leaf)));
      await program.parseAsync(wordsOf(line), { from: "user" });
      expect(ran).toEqual([name]);
    }
  },
);

test.each([
  ["staus", /^unknown command 'staus' \(did you mean status\?\); see "mfs --help"$/],
  ["group lsit", /\(did you mean list\?\); see "mfs group --help"$/],
  ["group list --jsno", /\(did you mean --json\?\); see "mfs group list --help"$/],
  ["experiment colab", /\(did you mean "collab"\?\); see "mfs experiment --help"$/],
  ["conflicts f --keep orignal", /\(did you mean "original"\?\)/],
])("mfs %s gets a suggestion", async (words, message) => {
  await expect(runProgram(["node", "mfs", ...words.split(" ")])).rejects.toThrow(message);
  expect(process.exitCode).toBe(2);
});

test("only a near word is suggested", () => {
  const known = ["deltas", "prefetch", "prefetch-budget"];
  const typed = ["Delats", "prefetch_budget", "prefech", "x", "", "metered", "d".repeat(60_000)];
  expect(typed.map((word) => nearestWord(word, known))).toEqual([
    ...["deltas", "prefetch-budget", "prefetch"],
    ...Array(4).fill(undefined),
  ]);
});

describe("completion", () => {
  const after = (line: string) => {
    const { paths, words } = complete(buildProgram(), line.split(" "));
    return [paths, ...words.map(([word]) => word)].join(" ");
  };

  test.each([
    ["unsh", "none unshare"],
    ["compl", "none completion"],
    ["help gro", "none group"],
    ["group l", "none list"],
    ["umount --f", "none --force"],
    ["mount --cache-size 1GB x --dae", "none --daemon"],
    ["mount --cache-size 1GB x ", "directories"],
    ["mount x y ", "none"],
    ["mount --config ", "files"],
    ["mount --link sat", "files satellite"],
    ["conflicts --keep=o", "none original"],
    ["experiment --simulate col", "none collab"],
    ["group create name a b ", "files"],
    ["link 3g -- ls -", "files"],
    ["nonsense ", "none"],
  ])("of mfs %s", (line, expected) => expect(after(line)).toBe(expected));

  test("offers every option of every command", () => {
    const program = buildProgram();
    for (const command of everyCommand(program)) {
      const words = fullName(command).split(" ").slice(1);
      expect(commandNamedBy(program, words).command).toBe(command);
      const offered = complete(program, [...words, "--"]).words.map(([word]) => word);
      expect(offered).toEqual([...command.options.filter(({ hidden }) => !hidden).map(({ long }) => long), "--help"]);
    }
  });
});

test.each([
  [{ FORCE_COLOR: "1", NO_COLOR: "" }, true],
  [{ FORCE_COLOR: "1", NO_COLOR: "1" }, false],
  [{ FORCE_COLOR: "", NO_COLOR: "" }, false],
])("with %j in a pipe, colour is %s", (env, hasColour) => {
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  expect(render({ text: "a\x1b", tone: "bad" })).toBe(hasColour ? "\x1b[31ma\\u001b\x1b[0m" : "a\\u001b");
  expect(buildProgram().helpInformation().includes("\x1b")).toBe(hasColour);
});

test("the options of a line of fstab", () => {
  expect(
    parseMountOptions('rw,noexec,user=ada,_netdev,x-systemd.automount,ro,link="3g,loss=1%",setuid=ada', false),
  ).toEqual({
    readOnly: true,
    noExec: true,
    link: "3g,loss=1%",
    setuid: "ada",
  });
  expect(() => parseMountOptions("allow-other", false)).toThrow(/did you mean "allow_other"/);
  expect(() => parseMountOptions("config=", false)).toThrow(/config=VALUE/);
  expect(parseMountOptions("sync,allow_other", true)).toEqual({ allowOther: true });
});
