import type { Commit } from "../../consistency/server/index.js";
import { numberKey } from "../../platform/database.js";
import { formatBytes } from "../../platform/units.js";
import { Right } from "../../protocol/access.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { Usage } from "../../protocol/services.js";
import type { Outcome, Update } from "../../protocol/updates.js";
import type { Access } from "../access.js";
import type { Uploads } from "../contents/uploads.js";
import { dropUpload } from "../contents/versions.js";
import { assertOwn, type Devices, noteId } from "../devices.js";
import type { Transaction } from "../ledger/transaction.js";
import { type NodeRecord, OUTCOMES, type Place } from "../tables.js";
import type { Arbiter } from "./arbiter.js";
import { maxNames, NameLimitError, namesIn } from "./name-limit.js";
import { create, link, remove, setattr } from "./names.js";
import { rename } from "./rename.js";
import { endStandIn } from "./stand-ins.js";
import { store } from "./store.js";
import { nodeAt, placeOf, type Tree, usageOf } from "./tree.js";

export interface BatchResult extends Commit {
  readonly asOf: number;
  readonly usage: Usage;
  readonly outcomes: Outcome[];
  readonly gone: Id[];
  /** Those of the tree, if they can have changed anyone's rights. */
  readonly moves: Tree["moves"];
  readonly directories: { id: Id; before: number; entries: [Name, Id][] }[];
}

export function overQuota(quotaBytes: number): FsError {
  return new FsError("EDQUOT", `the volume's quota of ${formatBytes(quotaBytes)} has no room for it`);
}

/** Applies one batch of updates within a transaction, each once, and describes all that they touched. */
export class Batch {
  private readonly tree: Tree;
  private readonly transaction: Transaction;
  private readonly access: Access;
  private readonly mentioned = new Set<Id>();
  private readonly created = new Set<Id>();
  private readonly replacements: [Id, Id][] = [];

  constructor(
    private readonly arbiter: Arbiter,
    private readonly uploads: Uploads,
    private readonly devices: Devices,
  ) {
    this.tree = arbiter.tree;
    this.transaction = arbiter.tree.transaction;
    this.access = arbiter.access;
  }

  async run(updates: readonly Update[], needs: readonly (readonly [Id, Id])[] = []): Promise<BatchResult> {
    const premises = new Map<Id, Id[]>();
    for (const [update, earlier] of needs) {
      const others = premises.get(update);
      if (others) others.push(earlier);
      else premises.set(update, [earlier]);
    }
    const outcomes: Outcome[] = [];
    const committed: Commit["updates"][number][] = [];
    for (const update of updates) {
      const outcome = await this.once(update, premises.get(update.id));
      outcomes.push(outcome);
      const nodes = await this.mention(update, outcome);
      if (outcome.kind !== "refused") committed.push({ id: update.id, isStore: update.kind === "store", nodes });
    }
    this.tree.finish();
    const usage = usageOf(this.tree.state);
    const { created, replacements } = this;
    const changed = new Set(this.tree.changed.keys());
    return {
      asOf: usage.asOf,
      usage,
      outcomes,
      updates: committed,
      changed,
      edited: this.tree.edited,
      created,
      replacements,
      moves: this.tree.state.isRestricted ? this.tree.moves : [],
      ...(await this.describe()),
    };
  }

  private async once(update: Update, premises: readonly Id[] | undefined): Promise<Outcome> {
    const { transaction, tree, arbiter } = this;
    const { id, timeNs } = update;
    const before = tree.state;
    const savepoint = transaction.savepoint();
    try {
      assertOwn(arbiter.writer.device, id);
      const known = await transaction.get(OUTCOMES, numberKey(id));
      if (known) return known;
      if (id < this.devices.get(arbiter.writer.device).floor) {
        throw new FsError("EINVAL", `update ${id} is below its device's floor, and may have been committed before`);
      }
      if (premises && (await Promise.all(premises.map((premise) => this.hasCommitted(premise)))).includes(false))
        throw new FsError("EAGAIN", "an update that it needs was refused");
      if (before.isRestricted) await this.assertMade(update);
      tree.begin(id, timeNs);
      arbiter.outcome = { kind: "done" };
      await this.apply(update);
      // A device that deletes a file drops its unsent contents, even if a conflict keeps the file.
      const victim = update.kind === "remove" ? update : update.kind === "rename" ? update.replaces : undefined;
      if (victim?.seen.length) await endStandIn(arbiter, victim.node, update);
      const { usedBytes, quotaBytes = usedBytes } = tree.state;
      // A rename grows the count only by a stand-in, which takes no room of its own.
      if (usedBytes > quotaBytes && usedBytes > before.usedBytes && update.kind !== "rename")
        throw overQuota(quotaBytes);
      const names = namesIn(tree.state);
      if (names > namesIn(before) && names > maxNames(before)) throw new NameLimitError(before);
      transaction.put(OUTCOMES, numberKey(id), arbiter.outcome);
      await noteId(transaction, id);
      return arbiter.outcome;
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      transaction.rollBack(savepoint);
      tree.state = before;
      if (error instanceof NameLimitError) tree.update({ isRestricted: true });
      this.access.forget();
      if (error.code === "ENODATA") await dropUpload(transaction, id);
      return { kind: "refused", code: error.code, message: error.message };
    }
  }

  /** An update to a node whose `create` was refused would pass for one to a deleted node, and be lost. */
  private async assertMade(update: Update): Promise<void> {
    if (update.kind === "create" || !this.arbiter.isOwn(update.node) || (await this.tree.find(update.node))) return;
    if (!(await this.hasCommitted(update.node)))
      throw new FsError("EACCES", "the server has refused to make that file");
  }

  /** For an update of this device. One below its floor has committed, or has been given up. */
  private async hasCommitted(update: Id): Promise<boolean> {
    assertOwn(this.arbiter.writer.device, update);
    if (update < this.devices.get(this.arbiter.writer.device).floor) return true;
    return (await this.transaction.get(OUTCOMES, numberKey(update))) !== undefined;
  }

  private async apply(update: Update): Promise<void> {
    switch (update.kind) {
      case "create":
        if (!(await this.tree.find(update.id))) this.created.add(update.id);
        return create(this.arbiter, update);
      case "link":
        return link(this.arbiter, update);
      case "remove":
        await remove(this.arbiter, update);
        if (update.heir && this.arbiter.isOwn(update.heir.node) && this.tree.changed.has(update.node))
          this.replacements.push([update.node, update.heir.node]);
        return;
      case "setattr":
        return setattr(this.arbiter, update);
      case "store":
        return store(this.arbiter, this.uploads, update);
      case "rename": {
        const replacement = await rename(this.arbiter, update);
        if (replacement) this.replacements.push(replacement);
      }
    }
  }

  /** Notes what the reply must describe. Returns the nodes that the update is to, as named and as resolved. */
  private async mention(update: Update, outcome: Outcome): Promise<Id[]> {
    const places = placesOf(update);
    const named = [update.kind === "create" ? update.id : update.node];
    if (update.kind === "rename" && update.replaces) named.push(update.replaces.node);
    if (update.kind !== "store") named.push(...places.map(([directory]) => directory));
    const nodes = [...named];
    for (const id of named) {
      const resolved = (await this.arbiter.resolve(id)).id;
      if (resolved !== id) nodes.push(resolved);
    }
    for (const id of nodes) this.mentioned.add(id);
    for (const [directory, name] of places) {
      this.mentioned.add(directory);
      this.tree.mention(await this.arbiter.resolvePlace(directory, name));
    }
    const concerned =
      outcome.kind === "merged" ? [outcome.node, outcome.into] : "node" in outcome ? [outcome.node] : [];
    for (const id of concerned) {
      this.mentioned.add(id);
      const node = await this.tree.find(id);
      if (node && node.attributes.parent !== NONE) this.tree.mention(placeOf(node));
    }
    return nodes;
  }

  private async describe(): Promise<Pick<BatchResult, "nodes" | "gone" | "directories">> {
    const { tree } = this;
    const ids = new Set([...this.mentioned, ...tree.changed.keys(), ...tree.names.keys()]);
    const nodes: NodeRecord[] = [];
    const gone: Id[] = [];
    const directories: BatchResult["directories"] = [];
    // The loop also meets the nodes that it adds.
    for (const id of ids) {
      const node = await tree.find(id);
      if (node && (await this.access.sees(node))) nodes.push(await this.access.shown(node));
      else if (!node && id !== NONE) gone.push(id);
      if (!node?.directory || !((await this.access.on(node)) & Right.list)) continue;
      const entries: [Name, Id][] = [];
      for (const name of tree.names.get(id) ?? []) entries.push([name, await nodeAt(this.transaction, [id, name])]);
      for (const [, child] of entries) if (child !== NONE) ids.add(child);
      directories.push({ id, before: tree.changed.get(id) ?? node.attributes.change, entries });
    }
    return { nodes, gone, directories };
  }
}

export function placesOf(update: Update): Place[] {
  if (update.kind === "setattr") return [];
  if (update.kind === "store") return [[update.home.directory, update.home.name]];
  const place: Place = [update.directory, update.name];
  return update.kind === "rename" ? [place, [update.toDirectory, update.toName]] : [place];
}
