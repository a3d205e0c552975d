import type { Attributes } from "../../protocol/attributes.js";
import { type Id, NONE } from "../../protocol/ids.js";
import type { ContentCache } from "../contents/content-cache.js";
import type { Invalidation } from "../file-system.js";
import type { Entry } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { Metadata } from "../names/metadata.js";
import type { NameTurns } from "../names/name-turns.js";
import type { Refresher } from "../names/refresher.js";
import type { View } from "../names/view.js";
import type { Accept, Reply } from "../session/link.js";

type Commit = Reply<"commit">;

/** Moves committed updates from the log into the cached state of the server. */
export class Outcomes {
  constructor(
    private readonly metadata: Metadata,
    private readonly log: Log,
    private readonly view: View,
    private readonly cache: ContentCache,
    private readonly refresher: Refresher,
    private readonly nameTurns: NameTurns,
  ) {}

  /** Returns what programs now see differently, which is nothing if every update did as it asked. */
  apply(entries: readonly Entry[], firstSent: ReadonlySet<Entry>, reply: Commit, accept: Accept): Invalidation {
    const ids = [...reply.nodes.map(({ node }) => node.id), ...reply.gone];
    const nodesBefore = ids.map((id) => this.view.node(id));
    const namesBefore = reply.directories.map(({ id, entries }) => entries.map(([name]) => this.view.entry(id, name)));

    this.#learn(entries, firstSent, reply, accept);
    const holders = new Map(reply.nodes.map(({ node }) => [node.version, node]));
    const merged = new Map<Id, Id>();
    for (const [index, entry] of entries.entries()) {
      const outcome = reply.outcomes[index];
      if (outcome?.kind === "refused") continue;
      if (outcome?.kind === "merged") merged.set(outcome.node, outcome.into);
      const { update } = entry.record;
      if (outcome?.kind === "done" && outcome.turnMs && update.kind === "create")
        this.nameTurns.owe([update.directory, update.name], outcome.turnMs);
      this.#keepContents(entry, holders.get(entry.id));
      this.log.remove(entry, true);
    }
    this.view.alias(merged, reply.asOf);
    for (const id of reply.gone) {
      const { held, heldAs } = this.metadata.get(id) ?? {};
      if (held !== undefined && heldAs === undefined) this.cache.retire(held);
      this.refresher.gone(id, reply.asOf);
    }

    return {
      nodes: ids.filter((id, index) => differs(nodesBefore[index], this.view.node(id))),
      directories: reply.directories
        .filter(({ id, entries }, at) =>
          entries.some(([name], index) => (namesBefore[at]?.[index] ?? NONE) !== (this.view.entry(id, name) ?? NONE)),
        )
        .map(({ id }) => id),
    };
  }

  #learn(entries: readonly Entry[], firstSent: ReadonlySet<Entry>, reply: Commit, accept: Accept): void {
    const before = new Map(reply.directories.map((directory) => [directory.id, directory.before]));
    const whole = new Set<Id>();
    for (const [id, change] of before)
      if (this.metadata.isListed(id) && this.metadata.get(id)?.node.change === change) whole.add(id);
    const stored = new Set(
      entries.filter((entry, index) => entry.contents && reply.outcomes[index]?.kind !== "refused").map(({ id }) => id),
    );
    for (const grant of reply.nodes)
      this.refresher.learnCommitted(grant, accept, before.get(grant.node.id), stored.has(grant.node.version));
    for (const entry of entries) {
      if (entry.record.update.kind !== "create" || !entry.record.isDirectory) continue;
      // A new directory holds only what this batch put in it, unless it was committed before and the reply was lost.
      if (firstSent.has(entry)) whole.add(entry.id);
      else this.metadata.learnEntries(entry.id, [], 0, true);
    }
    for (const { id, entries } of reply.directories)
      this.metadata.learnEntries(id, entries, reply.asOf, whole.delete(id));
    for (const id of whole) this.metadata.learnEntries(id, [], reply.asOf, true);
  }

  /** `node` is the file that has the store's version, which after a conflict is not the one that it named. */
  #keepContents({ id, contents }: Entry, node: Attributes | undefined): void {
    if (!contents || !node) return;
    const { held, heldAs } = this.metadata.get(node.id) ?? {};
    if (contents.size > 0)
      this.cache.keep(contents, { version: id, node: node.id, mtimeNs: node.mtimeNs, partial: false });
    if (held !== undefined && held !== id && heldAs === undefined) this.cache.retire(held);
    this.metadata.hold(node.id, id);
  }
}

function differs(a: Attributes | undefined, b: Attributes | undefined): boolean {
  if (!a?.links || !b?.links) return Boolean(a?.links) && !b?.links;
  // A new file shows no contents of its own until it is closed, whatever stands in for them.
  const replaced = a.version !== b.version && a.version !== NONE;
  return (
    replaced ||
    a.mode !== b.mode ||
    a.links !== b.links ||
    a.mtimeNs !== b.mtimeNs ||
    a.uid !== b.uid ||
    a.gid !== b.gid
  );
}
