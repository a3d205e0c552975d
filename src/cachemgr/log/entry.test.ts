import { expect, test } from "vitest";
import { Entry } from "./entry.js";

const FLAGS = "maybeSent attempted started overtaken urgent pulled offline exclusive inDoubt exposed".split(" ");

const newEntry = () => new Entry({ update: { kind: "setattr", id: 2 ** 40, timeNs: 0n, node: 1 } }, undefined);
const flagsOf = (entry) => Object.fromEntries(FLAGS.map((flag) => [flag, entry[flag]]));

test.each(FLAGS)("%s changes alone, and takes no field of its own", (flag) => {
  const entry = newEntry();
  const initial = Object.fromEntries(FLAGS.map((name) => [name, name === "offline"]));
  expect(flagsOf(entry)).toEqual(initial);
  for (const value of [true, false, true]) {
    entry[flag] = value;
    expect(flagsOf(entry)).toEqual({ ...initial, [flag]: value });
  }
  expect(flagsOf(newEntry())).toEqual(initial);
  expect(Object.keys(entry)).not.toContain(flag);
});
