import {
  type AccessList,
  ALL_RIGHTS,
  CHANGING_RIGHTS,
  denial,
  mayChange,
  modeDenial,
  modeForbids,
  type Principal,
  Right,
  rightsUnder,
} from "../../protocol/access.js";
import { type Attributes, governorOf, isDirectory, isSnapshotDirectory } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { FIRST_FROZEN_ID, type Id, isReadOnly } from "../../protocol/ids.js";
import type { Interruptible } from "../file-system.js";
import type { Log } from "../log/log.js";
import { revoked } from "../session/dialer.js";
import type { Sessions } from "../session/sessions.js";
import type { Waiting } from "../waiting.js";
import type { Ceilings } from "./ceilings.js";
import type { Metadata } from "./metadata.js";
import type { Resolver } from "./resolver.js";
import type { View } from "./view.js";

type Caller = Interruptible | undefined;

export interface RightsParts {
  readonly metadata: Metadata;
  readonly log: Log;
  readonly view: View;
  readonly resolver: Resolver;
  readonly sessions: Sessions;
  readonly ceilings: Ceilings;
  readonly device: number;
  principal(): Principal;
}

/**
 * Refuses at once what the server would refuse later, and keeps cached files from a user who has lost the right to them.
 * A path has just been followed to whatever is asked about, so its directory is current, and the server calls back what a
 * list further up has closed. What is not known is allowed.
 */
export class Rights {
  constructor(private readonly parts: RightsParts) {}

  /** As far as the cache knows. */
  in(directory: Id): number {
    const node = this.#listHolder(directory);
    const rights = node ? rightsUnder(node.access, this.parts.principal()) : ALL_RIGHTS;
    return directory >= FIRST_FROZEN_ID ? rights & this.parts.ceilings.of(directory) : rights;
  }

  listOf(directory: Id): AccessList | undefined {
    return this.#listHolder(directory)?.access;
  }

  mayRead(node: Attributes): boolean {
    return (this.in(governorOf(node)) & Right.read) !== 0 && !modeForbids(node, "read", this.parts.device);
  }

  /** If that directory's list governed it. */
  mayChangeUnder(node: Attributes, directory: Id): boolean {
    return mayChange(this.#asJudged(node), this.in(directory), this.parts.device);
  }

  demandIn(directory: Id, wanted: number, caller: Caller): Waiting {
    if (wanted & CHANGING_RIGHTS) this.#checkWritable(this.parts.view.node(directory));
    return this.#demand(directory, (rights) => wanted & ~rights, caller);
  }

  async demandOn(node: Attributes, wanted: number, caller: Caller): Promise<void> {
    if (node.governor !== undefined) await this.parts.resolver.node(node.governor, caller);
    await this.#demand(governorOf(node), (rights) => wanted & ~rights, caller);
  }

  /** To change attributes. Whoever may change a directory's names may set its times. */
  async demandChange(node: Attributes, isTimesOnly: boolean, caller: Caller): Promise<void> {
    const { device, resolver } = this.parts;
    this.#checkWritable(node);
    if (node.governor !== undefined) await resolver.node(node.governor, caller);
    const judged = this.#asJudged(node);
    const isEnough = (rights: number): boolean =>
      mayChange(judged, rights, device) || (isTimesOnly && isDirectory(node.mode) && (rights & CHANGING_RIGHTS) !== 0);
    await this.#demand(governorOf(node), (rights) => (isEnough(rights) ? 0 : Right.write), caller);
  }

  /** Changing part of a file means fetching it, so that needs `r` too, unless it is this device's own. */
  async demandOpen(id: Id, write: boolean, needsContents: boolean, caller: Caller): Promise<void> {
    const { view, device, resolver } = this.parts;
    const node = view.node(id);
    if (!node || isDirectory(node.mode)) return;
    if (write) await this.demandChange(node, false, caller);
    const reads =
      needsContents && !(write && (view.isLocal(id) || (node.dropped && mayChange(node, Right.insert, device))));
    if (reads) await this.demandOn(node, Right.read, caller);
    for (const what of [write && "write", reads && "read"] as const) {
      if (!what || !modeForbids(node, what, device)) continue;
      await resolver.node(id, caller);
      if (modeForbids(view.node(id) ?? node, what, device)) throw modeDenial(what);
    }
  }

  /** The server marks what is made where its maker may not write. */
  #asJudged(node: Attributes): Attributes {
    const made = this.parts.log.get(node.id)?.record.update;
    return made?.kind === "create" && !(this.in(made.directory) & Right.write) ? { ...node, dropped: true } : node;
  }

  #demand(directory: Id, missingOf: (rights: number) => number, caller: Caller): Waiting {
    const isGranted = directory < FIRST_FROZEN_ID && !missingOf(this.in(directory));
    return isGranted ? undefined : this.#confirm(directory, missingOf, caller);
  }

  /** Before it refuses, it makes sure that the list is current. */
  async #confirm(directory: Id, missingOf: (rights: number) => number, caller: Caller): Promise<void> {
    if (directory >= FIRST_FROZEN_ID)
      await this.parts.ceilings.confirm(directory, !missingOf(this.in(directory)), caller);
    if (!missingOf(this.in(directory))) return;
    await this.parts.resolver.node(directory, caller);
    const missing = missingOf(this.in(directory));
    if (missing) throw denial(this.parts.principal().user, missing);
  }

  /** A directory that is only in the log will have the list of the one that it was made in. */
  #listHolder(directory: Id): Attributes | undefined {
    const { log, metadata } = this.parts;
    let id = directory;
    for (let made = log.get(id)?.record.update; made?.kind === "create"; made = log.get(id)?.record.update)
      id = made.directory;
    return metadata.get(id)?.node;
  }

  #checkWritable(node: Attributes | undefined): void {
    if (this.parts.sessions.root.isRevoked) throw revoked();
    if (node && (isReadOnly(node.volume) || isSnapshotDirectory(node)))
      throw new FsError("EROFS", "a snapshot or a release is read-only");
  }
}
