import { numberKey } from "../platform/database.js";
import {
  ALL_RIGHTS,
  denial,
  mayChange,
  modeDenial,
  modeForbids,
  type Principal,
  Right,
  rightsUnder,
} from "../protocol/access.js";
import { governorOf } from "../protocol/attributes.js";
import { FsError } from "../protocol/errors.js";
import { type Id, NONE } from "../protocol/ids.js";
import { MAX_DEPTH } from "../protocol/limits.js";
import type { View } from "./ledger/view.js";
import { type NodeRecord, TOMBSTONES, type VersionRecord } from "./tables.js";
import { getNode } from "./updates/tree.js";

/** Moves can stack trees to any depth. One call climbs this many such in vain, and is then refused. */
const MAX_FAILED_CLIMBS = 8;

interface Position {
  readonly rights: number;
  readonly depth: number;
}

const ABOVE_ROOT: Position = { rights: ALL_RIGHTS, depth: -1 };
const UNKNOWN: Position = { rights: 0, depth: 0 };
const TOO_DEEP: Position = { rights: 0, depth: MAX_DEPTH + 1 };

export function tooDeep(): FsError {
  return new FsError("ENAMETOOLONG", `directories nest at most ${MAX_DEPTH} deep`);
}

/**
 * One device's rights, for the length of one call. A directory gives what its access list says, provided that the user may
 * list every directory above it, so knowing an identifier opens nothing that a path would not.
 */
export class Access {
  private readonly positions = new Map<Id, Position>();
  private failedClimbs = 0;

  constructor(
    private readonly view: View,
    readonly principal: Principal,
    readonly device: number,
    /** Changes the rights that a directory's list gives. */
    private readonly adjust?: (directory: Id, rights: number) => Promise<number>,
    private readonly ignoresModes = false,
  ) {}

  /** A deleted directory gives what it last gave. */
  async inDirectory(id: Id): Promise<number> {
    return (this.positions.get(id) ?? (await this.climb(id))).rights;
  }

  async depthOf(id: Id): Promise<number> {
    return (this.positions.get(id) ?? (await this.climb(id))).depth;
  }

  on(node: NodeRecord): Promise<number> {
    return this.inDirectory(governorOf(node.attributes));
  }

  /** A directory has moved, or has a new list. */
  forget(): void {
    this.positions.clear();
  }

  /** Whether a listing could show the node. */
  async sees({ attributes, otherLinks = [] }: NodeRecord): Promise<boolean> {
    if (attributes.parent === NONE || (await this.inDirectory(attributes.parent)) & Right.list) return true;
    for (const [directory] of otherLinks) if ((await this.inDirectory(directory)) & Right.list) return true;
    return false;
  }

  /** The node, without what the user may not read of it. */
  async shown(node: NodeRecord): Promise<NodeRecord> {
    if (!node.attributes.xattrs?.length || (await this.on(node)) & Right.read) return node;
    return { ...node, attributes: { ...node.attributes, xattrs: undefined, withheld: true } };
  }

  async mayRead(node: NodeRecord): Promise<boolean> {
    return ((await this.on(node)) & Right.read) !== 0 && !this.isUnreadable(node);
  }

  /** A version that its file has let go of stays under the directory that governed it then. */
  async mayReadVersion(file: NodeRecord | undefined, version: Id, record: VersionRecord): Promise<boolean> {
    if (file && (file.content?.version === version || file.standIn?.version === version)) return this.mayRead(file);
    if (record.governor === undefined || (file && this.isUnreadable(file))) return false;
    return ((await this.inDirectory(record.governor)) & Right.read) !== 0;
  }

  async demandIn(directory: Id, wanted: number): Promise<void> {
    const missing = wanted & ~(await this.inDirectory(directory));
    if (missing) throw (await this.depthOf(directory)) > MAX_DEPTH ? tooDeep() : this.denial(missing);
  }

  demandOn(node: NodeRecord, wanted: number): Promise<void> {
    return this.demandIn(governorOf(node.attributes), wanted);
  }

  async demandRead(node: NodeRecord): Promise<void> {
    await this.demandOn(node, Right.read);
    if (this.isUnreadable(node)) throw modeDenial("read");
  }

  async demandChange(node: NodeRecord): Promise<void> {
    if (!mayChange(node.attributes, await this.on(node), this.device)) throw this.denial(Right.write);
  }

  denial(missing: number): FsError {
    return denial(this.principal.user, missing);
  }

  private isUnreadable({ attributes }: NodeRecord): boolean {
    return !this.ignoresModes && modeForbids(attributes, "read", this.device);
  }

  private async climb(start: Id): Promise<Position> {
    const chain: NodeRecord[] = [];
    let above: Position | undefined;
    for (let id = start; !above; ) {
      const node = (await getNode(this.view, id)) ?? (await this.view.get(TOMBSTONES, numberKey(id)));
      if (!node?.directory) return UNKNOWN;
      if (chain.push(node) > MAX_DEPTH + 1) {
        if (++this.failedClimbs > MAX_FAILED_CLIMBS) throw tooDeep();
        this.positions.set(start, TOO_DEEP);
        return TOO_DEEP;
      }
      id = node.attributes.parent;
      above = id === NONE ? ABOVE_ROOT : this.positions.get(id);
    }
    for (const { attributes } of chain.reverse()) {
      const isOpen: boolean = (above.rights & Right.list) !== 0 && above.depth < MAX_DEPTH;
      let rights: number = isOpen ? rightsUnder(attributes.access, this.principal) : 0;
      if (isOpen && this.adjust) rights = await this.adjust(attributes.id, rights);
      above = { rights, depth: above.depth + 1 };
      this.positions.set(attributes.id, above);
    }
    return above;
  }
}
