import type { Child } from "../../dist/lab/child.js";
import type { Host } from "../../dist/lab/tc/index.js";
import type { Chores } from "./chores.js";
import type { Rig } from "./rig.js";

/** A client of any of the file systems. */
export interface Mounted {
  readonly path: string;
  readonly host: Host;
  readonly chores: Child<Chores>;
  /** Until the server has all that was closed. */
  commit(): Promise<void>;
  stop(): Promise<void>;
}

export async function startChores(rig: Rig, host: Host): Promise<Child<Chores>> {
  const chores = rig.helper<Chores>(host, new URL("chores.js", import.meta.url));
  await chores.call("ready");
  return chores;
}
