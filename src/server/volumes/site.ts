import type { Platform } from "../../platform/platform.js";
import type { People } from "../registry/people.js";
import type { Registry } from "../registry/registry.js";
import type { ChunkStores } from "../stores/chunk-store.js";
import type { MetaStore } from "../stores/meta-store.js";
import type { Tenure } from "./tenure.js";

/** What all of one server's volumes share. */
export interface Site {
  readonly platform: Platform;
  readonly meta: MetaStore;
  readonly packs: ChunkStores;
  readonly registry: Registry;
  readonly people: People;
  readonly tenure: Tenure;
}
