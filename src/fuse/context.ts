import type { FileSystem } from "../cachemgr/file-system.js";
import type { Invalidator } from "./invalidator.js";
import type { KernelCache } from "./kernel-cache.js";
import type { Mappings } from "./mappings.js";
import type { NodeTable } from "./nodes.js";
import type { Request } from "./request.js";
import type { Retries } from "./retries.js";

/** What this kernel can do, as learned from `INIT`. */
export interface Features {
  /** A name can be expired without being detached. */
  expireOnly: boolean;
  /** The kernel leaves the clearing of set-ID bits to us, and says when. */
  delegatesSetIdClearing: boolean;
}

/** What the operations of one mount share. */
export interface Context {
  readonly fs: FileSystem;
  readonly nodes: NodeTable;
  readonly cache: KernelCache;
  readonly mappings: Mappings;
  readonly invalidator: Invalidator;
  /** Those for whom `ESTALE` could now reach the program. One that is wrongly counted is still served correctly. */
  readonly retries: Retries;
  readonly features: Features;
}

/** Answers the request, or throws. */
type Handler = (request: Request) => void | Promise<void>;
export type Handlers = Readonly<Record<number, Handler>>;
