/** Writes the synthetic traces in traces/ again: `node dist/lab/traces/write-synthetic.js`. */
import { writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { SYNTHETIC_TRACES, type SyntheticName, synthesise, syntheticTracePath } from "./synthetic.js";

for (const name of Object.keys(SYNTHETIC_TRACES) as SyntheticName[])
  writeFileSync(syntheticTracePath(name), gzipSync(synthesise(name), { level: 9 }));
