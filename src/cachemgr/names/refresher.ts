import { type Clock, sleep } from "../../platform/clock.js";
import type { Attributes } from "../../protocol/attributes.js";
import { codeOf } from "../../protocol/errors.js";
import type { Grant } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_IDS_PER_CALL, MAX_PAGE_ENTRIES } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Contents, Listing } from "../../protocol/services.js";
import type { Log } from "../log/log.js";
import { recent } from "../recent.js";
import type { Accept, Link, Reply } from "../session/link.js";
import type { Session } from "../session/session.js";
import type { Sessions } from "../session/sessions.js";
import { Urgency } from "../session/urgency.js";
import { ignore, type Waiting } from "../waiting.js";
import type { Metadata } from "./metadata.js";

/** A directory of up to this many entries comes whole with the first lookup in it. */
const SMALL_DIRECTORY = 256;
const NODES_PER_TURN = 1000;
/** The rest of a larger cache is revalidated as it is used, so that one client does not take all of the server's promises. */
const MAX_REVALIDATED = 120_000;

export interface RefresherPorts {
  /** A node has gained or lost a conflict mark. */
  conflictsChanged(volume: number): void;
  /** Brings a listing up to date, or waits for one that is on its way. */
  glance(directory: Id): Promise<void>;
}

export interface Guess {
  /** The listing stops after so many. */
  readonly maxEntries: number | undefined;
  readonly glance: boolean;
}

/** Takes what the server adds to a lookup's reply on a guess. */
export interface Ahead {
  /** How much it may add. */
  bytes(link: Link): number;
  listed(directory: Id, entries: number): void;
  /** Never rejects. */
  arrived(file: Attributes, contents: Contents): Promise<void>;
}

/** The calls that bring the cached metadata up to date, and get promises on it. */
export class Refresher {
  readonly #listings = new Map<Id, Urgency>();
  readonly #denied = recent<Id, true>(10_000);
  /** The nodes that a lookup or a listing has shown without a promise, and which request that was. */
  readonly #shownBy = recent<Id, { readonly request: number; readonly isVague: boolean }>(MAX_PAGE_ENTRIES);
  #requests = 0;
  /** New sessions that wait for a pass over the cache, which they then share. */
  #unvalidated: { readonly links: Map<number, Link>; readonly done: Promise<void> } | undefined;
  #lastPass: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly clock: Clock,
    private readonly sessions: Sessions,
    private readonly metadata: Metadata,
    private readonly log: Log,
    private readonly ports: RefresherPorts,
  ) {}

  learn(grant: Grant, accept: Accept): void {
    const { id, change } = grant.node;
    if (change > (this.metadata.get(id)?.node.change ?? 0)) this.log.noteNews(id);
    this.#learn(grant, accept, undefined, false);
  }

  /** From the reply to a commit, before which the node's change number was `before`. `isHeld`: it stored this version. */
  learnCommitted(grant: Grant, accept: Accept, before: number | undefined, isHeld: boolean): void {
    const { id } = grant.node;
    // Without a promise, such a reply says nothing of what colleagues have announced.
    const isSilent = !grant.unsent && !grant.promise;
    this.#learn(
      isSilent ? { ...grant, unsent: this.sessions.promisesOf(id).unsent(id) } : grant,
      accept,
      before,
      isHeld,
    );
  }

  #learn(grant: Grant, accept: Accept, before: number | undefined, isHeld: boolean): void {
    const { node } = grant;
    if (Boolean(node.conflict) !== Boolean(this.metadata.get(node.id)?.node.conflict))
      this.ports.conflictsChanged(node.volume);
    this.metadata.learn(node, before, isHeld);
    this.#denied.delete(node.id);
    accept(node.id, grant);
  }

  /** The server has no such node. Its record stays while an update in the log may bring it back. */
  gone(id: Id, asOf = Number.POSITIVE_INFINITY, mayBeReplaced = false): void {
    // A reply that has overtaken this one may have shown it brought back.
    if ((this.metadata.get(id)?.node.change ?? 0) > asOf) return;
    const node = this.metadata.get(id)?.node;
    if (node?.conflict) this.ports.conflictsChanged(node.volume);
    this.sessions.promisesOf(id).forget(id);
    if (this.log.mentions(id)) return;
    const directory = mayBeReplaced ? this.metadata.keepInDoubt(id) : undefined;
    if (directory === undefined) this.metadata.forget(id);
    else this.#settle(id, directory).catch(ignore);
  }

  /** A moment, for `shownSince`. */
  get requests(): number {
    return this.#requests;
  }

  /**
   * Whether a request that was made since then has shown the node, which for a call that began then is as good as a promise.
   * It is `vague` if the node came while the server waited, and its writer had yet to say what it holds.
   */
  shownSince(id: Id, requests: number): "exact" | "vague" | undefined {
    const shown = requests < this.#requests ? this.#shownBy.get(id) : undefined;
    if (!shown || shown.request <= requests || !this.metadata.get(id)) return undefined;
    return shown.isVague ? "vague" : "exact";
  }

  /** Whether the server last said that the user may not see the node. */
  isDenied(id: Id): boolean {
    return this.#denied.has(id) && !this.metadata.get(id);
  }

  /** A `glance` pulls nothing from writers. */
  async validate(ids: readonly Id[], traffic: Traffic, glance = false): Promise<void> {
    const bySession = new Map<Session, Id[]>();
    for (const id of ids) {
      const session = this.sessions.of(id);
      if (!bySession.get(session)?.push(id)) bySession.set(session, [id]);
    }
    const ask = async (link: Link, all: readonly Id[]): Promise<void> => {
      const calls: Promise<void>[] = [];
      for (let start = 0; start < all.length; start += MAX_IDS_PER_CALL) {
        const page = all.slice(start, start + MAX_IDS_PER_CALL);
        calls.push(
          this.#validate(
            link,
            page.map((id) => [id, changeOf(this.metadata.get(id)?.node)]),
            traffic,
            glance,
          ),
        );
      }
      await Promise.all(calls);
    };
    const askOf = ([session, all]: [Session, Id[]]): Promise<void> =>
      session
        .withLink((link) => ask(link, all))
        .catch((error: unknown) => {
          if (codeOf(error) !== "ESTALE") throw error;
          for (const id of all) this.gone(id);
        });
    await Promise.all([...bySession].map(askOf));
  }

  /**
   * Gets promises back on all that is cached of a volume, except unused guesses, which would end a colleague's sole use of them.
   * Its calls overlap, so they cost about one round trip.
   */
  revalidateAll(link: Link): Promise<void> {
    if (!this.#unvalidated) {
      const links = new Map<number, Link>();
      const pass = this.#lastPass.then(() => {
        this.#unvalidated = undefined;
        return this.#pass(links);
      });
      this.#lastPass = pass.catch(ignore);
      this.#unvalidated = { links, done: pass.then(async (calls) => void (await Promise.all(calls))) };
    }
    this.#unvalidated.links.set(link.volume, link);
    return this.#unvalidated.done;
  }

  async #pass(links: ReadonlyMap<number, Link>): Promise<Promise<void>[]> {
    const calls: Promise<void>[] = [];
    const pages = new Map([...links.values()].map((link): [Link, [Id, number][]] => [link, []]));
    const send = (link: Link): void => {
      const call = this.#validate(link, pages.get(link)?.splice(0) ?? [], "revalidate");
      call.catch(ignore);
      calls.push(call);
    };
    let [seen, taken] = [0, 0];
    for (const { node } of this.metadata.all()) {
      const link = this.metadata.isUnused(node) ? undefined : links.get(node.volume);
      if (
        link?.promises.remainingMs(node.id) === 0 &&
        pages.get(link)?.push([node.id, changeOf(node)]) === MAX_IDS_PER_CALL
      )
        send(link);
      if (link && ++taken === MAX_REVALIDATED) break;
      if (++seen % NODES_PER_TURN !== 0) continue;
      await sleep(this.clock, 0);
      if (![...links.values()].some(({ isOpen }) => isOpen)) return calls;
    }
    for (const [link, page] of pages) if (page.length > 0) send(link);
    return calls;
  }

  /** One name, and unless `isAlone` all the others of a small directory. */
  lookup(directory: Id, name: Name, isAlone: boolean, ahead?: Ahead): Promise<void> {
    return this.#about(directory, async (link) => {
      const aheadBytes = ahead?.bytes(link);
      const request = { directory, name, listUpTo: isAlone ? 0 : SMALL_DIRECTORY, ...(aheadBytes && { aheadBytes }) };
      const number = ++this.#requests;
      const apply = ({ below = [], contents, ...listing }: Reply<"lookup">, accept: Accept): Waiting => {
        this.#learnListing(listing, accept);
        this.#noteShown(link, listing, number);
        if (!listing.partial) this.metadata.finishListing(directory, listing.asOf, true);
        else if (listing.entries.length === 0) this.metadata.learnEntries(directory, [[name, 0]], listing.asOf, false);
        for (const guess of below) {
          const { id } = guess.directory.node;
          if (!this.metadata.wasVisited(id)) this.metadata.setGuess(id, true);
          this.#learnListing(guess, accept);
          this.metadata.finishListing(id, guess.asOf, true);
          ahead?.listed(id, guess.entries.length);
        }
        const id = contents && listing.entries.find(([other]) => other === name)?.[1];
        const file = contents && listing.nodes.find(({ node }) => node.id === id);
        return file && ahead?.arrived(file.node, contents);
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
  async list(directory: Id, traffic: Traffic, guess?: Guess): Promise<void> {
    const urgency = new Urgency(traffic);
    this.#listings.set(directory, urgency);
    await this.#about(directory, (link) => this.#listInPages(link, directory, urgency, guess)).finally(() => {
      this.#listings.delete(directory);
      this.metadata.forgetLeftovers(directory);
    });
  }

  /** Storing a page takes as long as fetching one, so the next is asked for first. */
  async #listInPages(link: Link, directory: Id, urgency: Urgency, guess: Guess | undefined): Promise<void> {
    const { maxEntries, glance = false } = guess ?? {};
    const since = this.metadata.get(directory)?.listedAt;
    const pages: Promise<void>[] = [];
    const number = ++this.#requests;
    let first: Listing | undefined;
    const apply = (listing: Listing, accept: Accept): void => {
      if (!first && !listing.partial && listing.cursor !== undefined)
        this.metadata.watchLeftovers(directory, listing.asOf);
      first ??= listing;
      const onlyChanges = first === listing && listing.partial && listing.cursor === undefined;
      this.#learnListing(listing, glance ? ifPromised(accept) : accept, onlyChanges);
      if (!glance) this.#noteShown(link, listing, number);
      if (listing.cursor === undefined) this.metadata.finishListing(directory, first.asOf, !first.partial);
    };
    const ask = (cursor: string | undefined): void => {
      const earlier = pages.at(-1);
      const ready = async (listing: Listing): Promise<void> => {
        await earlier;
        if (listing.cursor === undefined || maxEntries !== undefined) return;
        ask(listing.cursor);
        await sleep(this.clock, 0);
      };
      const request = { directory, since, cursor, limit: maxEntries ?? MAX_PAGE_ENTRIES, ...(glance && { glance }) };
      const page = urgency.follow(link.ask("list", request, urgency.traffic, apply, { ready }));
      page.catch(ignore);
      pages.push(page);
    };
    ask(undefined);
    for (const page of pages) await page;
  }

  raiseListing(directory: Id, traffic: Traffic): void {
    this.#listings.get(directory)?.raise(this.sessions.of(directory).link, traffic);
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
      await this.sessions.of(id).withLink(work);
    } catch (error) {
      // The changes that a listing was following have been forgotten in the middle of it.
      if (codeOf(error) === "EAGAIN") return this.#about(id, work);
      // So that the cache learns of the list that refuses.
      if (codeOf(error) === "EACCES") this.validate([id], "attributes").catch(ignore);
      if (codeOf(error) !== "ESTALE") throw error;
      this.gone(id, undefined, !this.sessions.of(id).isGone);
    }
  }

  #learnListing({ directory, nodes, entries, asOf }: Listing, accept: Accept, whole = false): void {
    for (const grant of [directory, ...nodes]) this.learn(grant, accept);
    this.metadata.passOnHeld(directory.node.id, entries);
    this.metadata.learnEntries(directory.node.id, entries, asOf, whole);
  }

  /** Finds out whether a file that is gone was replaced or deleted. The first listing may have been asked for before that. */
  async #settle(id: Id, directory: Id): Promise<void> {
    try {
      for (let listing = 0; listing < 2 && this.metadata.isInDoubt(id); listing++) await this.ports.glance(directory);
    } catch (error) {
      if (codeOf(error) !== "EACCES") return;
    }
    if (!this.log.mentions(id)) this.metadata.settle(id);
  }

  #noteShown(link: Link, { nodes }: Listing, request: number): void {
    const isCovered = link.promises.covering();
    for (const { node, promise, unsent, outline } of nodes)
      if (!isCovered(node.id)) this.#shownBy.set(node.id, { request, isVague: !promise && !unsent && !outline });
  }

  #validate(link: Link, nodes: [id: Id, change: number][], traffic: Traffic, glance = false): Promise<void> {
    nodes.sort(([a], [b]) => a - b);
    const request = {
      idSteps: nodes.map(([id], index) => id - (nodes[index - 1]?.[0] ?? 0)),
      changeSteps: nodes.map(([, change], index) => change - (nodes[index - 1]?.[1] ?? 0)),
      ...(glance && { glance }),
    };
    const call = link.ask("validate", request, traffic, (reply, accept) => {
      for (const grant of reply.nodes) this.learn(grant, glance ? ifPromised(accept) : accept);
      for (const [index, [id]] of nodes.entries()) {
        const state = reply.states[index];
        if ((state === "u" || state === "s") && this.metadata.get(id))
          accept(id, { promise: state === "u" ? "sole" : "shared" });
        else if (state === "g" || state === "d") this.gone(id, reply.asOf, state === "g");
        if (state === "d") this.#denied.set(id, true);
      }
    });
    return call.reply.catch(async (error: unknown) => {
      // Only the server knows how large the attributes of those that have changed are.
      if (nodes.length < 2 || !["E2BIG", "EMSGSIZE"].includes(codeOf(error) ?? "")) throw error;
      const half = Math.ceil(nodes.length / 2);
      for (const some of [nodes.slice(0, half), nodes.slice(half)]) await this.#validate(link, some, traffic, glance);
    });
  }
}

/** What a glance leaves in doubt must not undo what a pull has found meanwhile. */
function ifPromised(accept: Accept): Accept {
  return (id, grant) => {
    if (grant.promise || grant.outline) accept(id, grant);
  };
}

/** What was withheld is asked for anew each time, since the right to it can come without any change to the node. */
function changeOf(node: Attributes | undefined): number {
  return node && !node.withheld ? node.change : 0;
}
