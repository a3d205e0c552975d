#!/usr/bin/env node
/**
 * The installed command. Finding, reading and compiling several hundred modules would be most of a mount's start, so the
 * build joins them into one script and keeps V8's bytecode for it. Another version of V8 refuses the bytecode, and compiles
 * the script. This file is CommonJS because Node starts that sooner. `main.js` is the same program as plain modules.
 */
import fs = require("node:fs");
import vm = require("node:vm");

import type { Entry, Role } from "./entry.js" with { "resolution-mode": "import" };

const SCRIPT = `${__dirname}/bundle.js`;
/** The script and its bytecode start with the same digest, since V8 itself checks only the script's length. */
const STAMP_BYTES = 67;
const SERVING = ["mount", "daemon", "server", "try"];

function bytecodePath(role: Role): string {
  return `${__dirname}/bundle.${role}.bytecode`;
}

function bytecodeFor(source: string, role: Role): Buffer | undefined {
  try {
    const file = fs.readFileSync(bytecodePath(role));
    return source.startsWith(file.toString("latin1", 0, STAMP_BYTES)) ? file.subarray(STAMP_BYTES) : undefined;
  } catch {
    return undefined;
  }
}

/** The script is ASCII. */
function load(role: Role): { entry: Entry; script: vm.Script } {
  const source = fs.readFileSync(SCRIPT).toString("latin1");
  const script = new vm.Script(source, { filename: SCRIPT, cachedData: bytecodeFor(source, role) });
  return { entry: script.runInThisContext()(require, SCRIPT), script };
}

if (require.main === module) {
  const isServing = SERVING.includes(process.argv[2] ?? "") && !process.argv.includes("--daemon");
  load(isServing ? "serving" : "asking").entry.main();
}

export = { SCRIPT, STAMP_BYTES, bytecodePath, load };
