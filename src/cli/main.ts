#!/usr/bin/env node
import { exit, fail, guardProcess } from "./lifetime.js";
import { runProgram } from "./program.js";

guardProcess();
await runProgram(process.argv).then(exit, fail);
