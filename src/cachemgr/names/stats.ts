import type { Clock } from "../../platform/clock.js";
import { type Attributes, MOUNTING_USER } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { Stat } from "../file-system.js";
import type { OpenFile } from "../files/open-file.js";
import type { OpenFiles } from "../files/open-files.js";
import type { Sessions } from "../session/sessions.js";
import type { Resolver } from "./resolver.js";

const MAX_VALID_MS = 24 * 60 * 60_000;
/** While the server is silent nothing better can be had, and observers are told when it returns. */
const SILENT_VALID_MS = 1000;

export interface Owner {
  readonly uid: number;
  readonly gid: number;
}

/** Nodes as programs are told of them, and owners as the server stores them. */
export class Stats {
  constructor(
    private readonly clock: Clock,
    private readonly sessions: Sessions,
    private readonly resolver: Resolver,
    private readonly files: OpenFiles,
    private readonly user: Owner,
  ) {}

  /** A node that programs can reach, by a name or through a descriptor. */
  node(id: Id): Attributes {
    const node = this.files.show(id) ?? this.files.of(id)[0]?.attributes();
    if (!node) throw new FsError("ESTALE", "the file is gone");
    return node;
  }

  of(node: Attributes, nameValidMs = Number.POSITIVE_INFINITY): Stat {
    const generation = node.links === 0 ? (this.files.of(node.id)[0]?.generation ?? 0) : this.files.generationOf(node);
    const validMs = this.resolver.validMs(node.id);
    const shown = validMs === 0 && this.resolver.isChanging(node.id) ? this.#changedNow(node) : node;
    return this.#stat(shown, generation, Math.min(nameValidMs, validMs));
  }

  ofOpen(file: OpenFile): Stat {
    const node = file.attributes();
    return this.#stat(node, file.generation, file.unlinked ? MAX_VALID_MS : this.resolver.validMs(file.id));
  }

  cacheableMs(id: Id, validMs: number): number {
    return this.sessions.of(id).isSilent ? SILENT_VALID_MS : Math.min(validMs, MAX_VALID_MS);
  }

  storedUid(uid: number): number {
    return uid === this.user.uid ? MOUNTING_USER : uid;
  }

  storedGid(gid: number): number {
    return gid === this.user.gid ? MOUNTING_USER : gid;
  }

  /** The true times move faster than they can be fetched. A program that watches them must not think that they stand still. */
  #changedNow(node: Attributes): Attributes {
    const nowNs = this.clock.wallNs();
    return { ...node, mtimeNs: nowNs, ctimeNs: nowNs };
  }

  #stat(node: Attributes, generation: number, validMs: number): Stat {
    const { id, mode, uid, gid, links, size, atimeNs, mtimeNs, ctimeNs } = node;
    return {
      id,
      generation,
      mode,
      uid: uid === MOUNTING_USER ? this.user.uid : uid,
      gid: gid === MOUNTING_USER ? this.user.gid : gid,
      links,
      size,
      rdev: node.rdev ?? 0,
      atimeNs,
      mtimeNs,
      ctimeNs,
      validMs: this.cacheableMs(id, validMs),
    };
  }
}
