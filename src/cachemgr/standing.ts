import type { Principal } from "../protocol/access.js";
import type { Standing } from "../protocol/lines.js";
import type { Store } from "./store/store.js";
import { Table } from "./store/table.js";

/** The user's teams and the servers' addresses, as last heard, which is what holds while no server is in reach. */
export class KnownStanding {
  readonly #table: Table<Standing>;
  #standing: Standing;

  constructor(store: Store, user: string) {
    this.#table = new Table(store, "server");
    this.#standing = this.#table.get("standing") ?? {
      revision: 0,
      principal: { user, admin: false, teams: [] },
      servers: [],
    };
  }

  get principal(): Principal {
    return this.#standing.principal;
  }

  get servers(): readonly string[] {
    return this.#standing.servers;
  }

  /** Returns whether the user's rights may have changed. */
  learn(standing: Standing): boolean {
    const old = this.#standing;
    if (standing.revision <= old.revision) return false;
    this.#standing = standing;
    this.#table.set("standing", standing);
    return JSON.stringify(old.principal) !== JSON.stringify(standing.principal);
  }
}
