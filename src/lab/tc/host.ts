import { readFileSync } from "node:fs";
import { execa, type Options, type ResultPromise } from "execa";
import { inNamespace } from "./system.js";

/** The states in `/proc/net` of a TCP socket that listens, and of a UDP socket without a peer. */
const LISTENING = { tcp: "0A", tcp6: "0A", udp: "07", udp6: "07" };

function socketStates(table: string): (string | undefined)[] {
  try {
    const rows = readFileSync(`/proc/thread-self/net/${table}`, "latin1").split("\n");
    return rows.map((row) => row.trim().split(/\s+/)[3]);
  } catch {
    // A kernel without IPv6 has no tables for it.
    return [];
  }
}

/** A network namespace with one address. It shares everything else with this machine, mounts too. */
export class Host {
  constructor(
    readonly namespace: string,
    readonly address: string,
  ) {}

  /** As `execa`, on this host. The topology's `close` ends the program, and whatever that has started. */
  exec<Given extends Options = Record<never, never>>(
    file: string,
    parameters: readonly string[] = [],
    options?: Given,
  ): ResultPromise<NonNullable<unknown> & Given> {
    return inNamespace(this.namespace, () => execa(file, parameters, options));
  }

  /** Whether any program here waits for TCP connections or for datagrams. */
  isListening(): boolean {
    return inNamespace(this.namespace, () =>
      Object.entries(LISTENING).some(([table, state]) => socketStates(table).includes(state)),
    );
  }
}
