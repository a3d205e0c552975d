#!/usr/bin/env node
/**
 * The installed command. Finding, reading and compiling several hundred modules would be most of a mount's start, so the
 * build joins them into one script and keeps V8's bytecode for it. Another version of V8 refuses the bytecode, and compiles
 * the script. This file is CommonJS because Node starts that sooner. `main.js` is the same program as plain modules.
 */
import fs = require("node:fs");
import url = require("node:url");
import vm = require("node:vm");

import type { Entry, Part } from "./entry.js" with { "resolution-mode": "import" };

/** A script and its bytecode start with the same digest, since V8 itself checks only the script's length. */
const STAMP_BYTES = 67;
/** What only talks to a mount, or starts one in the background, is in a small script of its own. */
const QUICK_COMMANDS = ["sync", "status", "pin", "unmount"];

function pathsOf(part: Part): { script: string; bytecode: string } {
  return { script: `${__dirname}/bundle.${part}.js`, bytecode: `${__dirname}/bundle.${part}.bytecode` };
}

function bytecodeFor(source: string, path: string): Buffer | undefined {
  try {
    const file = fs.readFileSync(path);
    return source.startsWith(file.toString("latin1", 0, STAMP_BYTES)) ? file.subarray(STAMP_BYTES) : undefined;
  } catch {
    return undefined;
  }
}

/** The scripts are ASCII. */
function load(part: Part): { entry: Entry; script: vm.Script } {
  const { script: filename, bytecode } = pathsOf(part);
  const source = fs.readFileSync(filename).toString("latin1");
  const script = new vm.Script(source, { filename, cachedData: bytecodeFor(source, bytecode) });
  return { entry: script.runInThisContext()(require, url.pathToFileURL(filename)), script };
}

if (require.main === module) {
  const [, program = "", command = ""] = process.argv;
  const isQuick = command === "mount" ? process.argv.includes("--daemon") : QUICK_COMMANDS.includes(command);
  load(isQuick && !program.endsWith("/mount.mfs") ? "quick" : "whole").entry.main();
}

export = { QUICK_COMMANDS, STAMP_BYTES, load, pathsOf };
