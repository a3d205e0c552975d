import type { Id } from "../../protocol/ids.js";
import type { Placement } from "../contents/blob.js";
import type { StoreFields } from "../log/recorder.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";

/**
 * A file that is open for writing, as of its last `close`. It is published at the last writer's release, or by the next
 * start if the client dies first. Without `closed`, the file is new and has never been closed.
 */
export interface Draft {
  readonly node: Id;
  readonly closed?: { readonly fields: StoreFields; readonly placement: Placement };
}

export function draftsOf(store: Store): Table<Draft> {
  return new Table(store, "drafts");
}
