import { expect, it } from "vitest";
import { hasOnlyRoutineSignals } from "./interrupts.js";

const status = (thread: string, process: string, blocked = "0") =>
  `Name:\tgit\nSigPnd:\t${thread}\nShdPnd:\t${process}\nSigBlk:\t${blocked}\n`;

it("tells routine signals from those that ask a program to stop", () => {
  const [sigint, sigkill, sigalrm, sigchld] = ["2", "100", "2000", "10000"];
  expect(hasOnlyRoutineSignals(status(sigalrm, sigchld))).toBe(true);
  expect(hasOnlyRoutineSignals(status(sigalrm, sigint, sigint))).toBe(true);
  expect(hasOnlyRoutineSignals(status(sigalrm, sigint))).toBe(false);
  expect(hasOnlyRoutineSignals(status(sigkill, sigchld))).toBe(false);
  expect(hasOnlyRoutineSignals(status("0", "0"))).toBe(false);
  expect(hasOnlyRoutineSignals("")).toBe(false);
});
