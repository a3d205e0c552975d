import { type Clock, sleep } from "../../platform/clock.js";
import { codeOf } from "../../protocol/errors.js";
import type { Grant } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_IDS_PER_CALL, MAX_PAGE_ENTRIES } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Contents, Listing } from "../../protocol/services.js";
import type { Log } from "../log/log.js";
import type { Accept, Link } from "../session/link.js";
import type { Session } from "../session/session.js";
import { Urgency } from "../session/urgency.js";
import { ignore } from "../waiting.js";
import type { Metadata } from "./metadata.js";

/** A directory of up to this many entries comes whole with the first lookup in it. */
const SMALL_DIRECTORY = 256;
const NODES_PER_TURN = 1000;
/** The rest of a larger cache is revalidated as it is used, so that one client does not take all of the server's promises. */
const MAX_REVALIDATED = 120_000;

export interface RefresherPorts {
  /** A node has gained or lost a conflict mark. */
  conflictsChanged(): void;
}

/** The calls that bring the cached metadata up to date, and get promises on it. */
export class Refresher {
  readonly #listings = new Map<Id, Urgency>();

  constructor(
    private readonly clock: Clock,
    private readonly session: Session,
    private readonly metadata: Metadata,
    private readonly log: Log,
    private readonly ports: RefresherPorts,
  ) {}

  learn(grant: Grant, accept: Accept): void {
    const { id, change } = grant.node;
    if (change > (this.metadata.get(id)?.node.change ?? 0)) this.log.noteNews(id);
    this.#learn(grant, accept, undefined);
  }

  /** From the reply to a commit, before which the node's change number was `before`. */
  learnCommitted(grant: Grant, accept: Accept, before: number | undefined): void {
    // Without a promise, such a reply says nothing of what colleagues have announced.
    const unsent = grant.unsent ?? (grant.promise ? undefined : this.session.promises.unsent(grant.node.id));
    this.#learn({ ...grant, unsent }, accept, before);
  }

  #learn({ node, ...promise }: Grant, accept: Accept, before: number | undefined): void {
    if (Boolean(node.conflict) !== Boolean(this.metadata.get(node.id)?.node.conflict)) this.ports.conflictsChanged();
    this.metadata.learn(node, before);
    accept(node.id, promise);
  }

  /** The server has no such node. Its record stays while an update in the log may bring it back. */
  gone(id: Id, asOf = Number.POSITIVE_INFINITY): void {
    // A reply that has overtaken this one may have shown it brought back.
    if ((this.metadata.get(id)?.node.change ?? 0) > asOf) return;
    if (this.metadata.get(id)?.node.conflict) this.ports.conflictsChanged();
    this.session.promises.forget(id);
    if (!this.log.mentions(id)) this.metadata.forget(id);
  }

  async validate(ids: readonly Id[], traffic: Traffic): Promise<void> {
    await this.session.withLink(async (link) => {
      const calls: Promise<void>[] = [];
      for (let start = 0; start < ids.length; start += MAX_IDS_PER_CALL) {
        const page = ids.slice(start, start + MAX_IDS_PER_CALL);
        calls.push(
          this.#validate(
            link,
            page.map((id) => [id, this.metadata.get(id)?.node.change ?? 0]),
            traffic,
          ),
        );
      }
      await Promise.all(calls);
    });
  }

  /** Gets promises back on all that is cached, for a new session. Its calls overlap, so they cost about one round trip. */
  async revalidateAll(link: Link): Promise<void> {
    const calls: Promise<void>[] = [];
    let page: [Id, number][] = [];
    const send = (): void => {
      const call = this.#validate(link, page, "revalidate");
      call.catch(ignore);
      calls.push(call);
      page = [];
    };
    let seen = 0;
    for (const { node } of this.metadata.all()) {
      if (link.promises.remainingMs(node.id) === 0) page.push([node.id, node.change]);
      if (page.length === MAX_IDS_PER_CALL) send();
      if (++seen % NODES_PER_TURN === 0) await sleep(this.clock, 0);
      if (!link.isOpen) return;
      if (seen === MAX_REVALIDATED) break;
    }
    if (page.length > 0) send();
    await Promise.all(calls);
  }

  lookup(directory: Id, name: Name): Promise<void> {
    return this.#about(directory, async (link) => {
      const request = { directory, name, listUpTo: SMALL_DIRECTORY };
      const apply = (listing: Listing, accept: Accept): void => {
        this.#learnListing(listing, accept);
        if (!listing.partial) this.metadata.finishListing(directory, listing.asOf, true);
        else if (listing.entries.length === 0) this.metadata.learnEntries(directory, [[name, 0]], listing.asOf, false);
      };
      await link.ask("lookup", request, "fetch-directory", apply).reply;
    });
  }

  /** A directory's attributes, with all its entries if they are few. */
  listIfSmall(directory: Id): Promise<void> {
    return this.#about(directory, async (link) => {
      await link.ask("list", { directory, limit: SMALL_DIRECTORY }, "fetch-directory", (listing, accept) => {
        this.#learnListing(listing, accept);
        if (listing.cursor === undefined) this.metadata.finishListing(directory, listing.asOf, true);
      }).reply;
    });
  }

  /** All of a directory, or what has changed since it was last listed. */
  async list(directory: Id, traffic: Traffic): Promise<void> {
    const urgency = new Urgency(traffic);
    this.#listings.set(directory, urgency);
    await this.#about(directory, async (link) => {
      const since = this.metadata.get(directory)?.listedAt;
      let first: Listing | undefined;
      let cursor: string | undefined;
      const apply = (listing: Listing, accept: Accept): string | undefined => {
        first ??= listing;
        const onlyChanges = first === listing && listing.partial && listing.cursor === undefined;
        this.#learnListing(listing, accept, onlyChanges);
        if (listing.cursor === undefined) this.metadata.finishListing(directory, first.asOf, !first.partial);
        return listing.cursor;
      };
      do
        cursor = await urgency.follow(
          link.ask("list", { directory, since, cursor, limit: MAX_PAGE_ENTRIES }, urgency.traffic, apply),
        );
      while (cursor !== undefined);
    }).finally(() => this.#listings.delete(directory));
  }

  raiseListing(directory: Id, traffic: Traffic): void {
    this.#listings.get(directory)?.raise(this.session.link, traffic);
  }

  /** A file's latest attributes, after any pull. `arrived` gets its first bytes, unless the version is `have`. */
  latest(
    id: Id,
    have: Id,
    length: number,
    arrived: (grant: Grant, contents: Contents) => Promise<void>,
  ): Promise<void> {
    return this.#about(id, async (link) => {
      const call = link.ask("fetch", { node: id, have, length }, "fetch-data", ({ grant, contents }, accept) => {
        this.learn(grant, accept);
        return contents && contents.data.length > 0 ? arrived(grant, contents) : undefined;
      });
      await call.reply;
    });
  }

  async #about(id: Id, work: (link: Link) => Promise<void>): Promise<void> {
    try {
      await this.session.withLink(work);
    } catch (error) {
      // The changes that a listing was following have been forgotten in the middle of it.
      if (codeOf(error) === "EAGAIN") return this.#about(id, work);
      if (codeOf(error) !== "ESTALE") throw error;
      this.gone(id);
    }
  }

  #learnListing({ directory, nodes, entries, asOf }: Listing, accept: Accept, whole = false): void {
    for (const grant of [directory, ...nodes]) this.learn(grant, accept);
    this.metadata.passOnHeld(directory.node.id, entries);
    this.metadata.learnEntries(directory.node.id, entries, asOf, whole);
  }

  #validate(link: Link, nodes: [id: Id, change: number][], traffic: Traffic): Promise<void> {
    nodes.sort(([a], [b]) => a - b);
    const request = {
      idSteps: nodes.map(([id], index) => id - (nodes[index - 1]?.[0] ?? 0)),
      changeSteps: nodes.map(([, change], index) => change - (nodes[index - 1]?.[1] ?? 0)),
    };
    const call = link.ask("validate", request, traffic, (reply, accept) => {
      for (const grant of reply.nodes) this.learn(grant, accept);
      for (const [index, [id]] of nodes.entries()) {
        const state = reply.states[index];
        if ((state === "u" || state === "s") && this.metadata.get(id))
          accept(id, { promise: state === "u" ? "sole" : "shared" });
        else if (state === "g") this.gone(id, reply.asOf);
      }
    });
    return call.reply;
  }
}
