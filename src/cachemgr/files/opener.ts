import { MAX_SMALL_BYTES } from "../../prefetch/kinds.js";
import { type Attributes, isDirectory, isRegular } from "../../protocol/attributes.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { PATIENCE_MS } from "../../protocol/limits.js";
import type { Downloads } from "../contents/downloads.js";
import type { Relays } from "../contents/relays.js";
import type { Interruptible } from "../file-system.js";
import type { Log } from "../log/log.js";
import type { Refresher } from "../names/refresher.js";
import type { Resolver } from "../names/resolver.js";
import type { Rights } from "../names/rights.js";
import type { View } from "../names/view.js";
import type { Sessions } from "../session/sessions.js";
import type { Settings } from "../settings.js";
import { SharedRequests, type Waiting } from "../waiting.js";
import type { OpenFile } from "./open-file.js";
import type { OpenFiles } from "./open-files.js";

export interface OpenerParts {
  readonly sessions: Sessions;
  readonly view: View;
  readonly log: Log;
  readonly resolver: Resolver;
  readonly rights: Rights;
  readonly refresher: Refresher;
  readonly downloads: Downloads;
  readonly relays: Relays;
  readonly files: OpenFiles;
  settings(): Settings;
}

/** `none`: the file is about to be emptied. `later`: only a write would need its contents. */
export type ContentsNeed = "none" | "later" | "now";

/** Finds the latest version of a file that can be had, and makes sure that it can be read. */
export class Opener {
  /** Of the opens that needed contents, those that found all of them in the cache, and the rest. */
  readonly counts = { hits: 0, misses: 0 };
  readonly #fetches = new SharedRequests<Id>();

  constructor(private readonly parts: OpenerParts) {}

  /** The caller releases the result. With `isNewEnough`, the committed version that is cached will do. */
  async open(
    id: Id,
    write: boolean,
    need: ContentsNeed,
    caller: Interruptible | undefined,
    isNewEnough = false,
  ): Promise<OpenFile> {
    const needsContents = need !== "none";
    const { files, sessions, settings, resolver, log } = this.parts;
    await this.parts.rights.demandOpen(id, write, needsContents, caller);
    const unmask = (): Waiting => resolver.unmask(log.ofNode(id), caller);
    if (log.mentions(id)) await unmask();
    const had = isNewEnough || this.#isFresh(id) ? undefined : await this.#refresh(id, need, caller);
    if (had !== undefined) {
      await unmask();
      await this.parts.rights.demandOpen(id, write, needsContents, caller);
    }
    const node = this.#shown(id);
    const file = files.acquire(node, write);
    const isHit = file.body.isWhole && (had === undefined || had === node.version || node.size === 0);
    if (need === "now") this.counts[isHit ? "hits" : "misses"]++;
    if (!needsContents || file.body.isWhole) return file;

    const wantsAll = (need === "now" && node.size <= MAX_SMALL_BYTES) || settings().wholeFileFetch;
    const older = files.fallback(node);
    try {
      // With an older version to offer, it is worth seeing that the server is there before a program relies on it.
      if (older && !(await this.#arrives(file, wantsAll, caller))) {
        files.release(file, write);
        return files.acquire(files.fallback(node) ?? node, write);
      }
      if (!older) await file.body.fetchUpTo(wantsAll ? node.size : Number(sessions.of(id).isSilent), caller);
      return file;
    } catch (error) {
      files.release(file, write);
      throw error;
    }
  }

  /** A version that a colleague had announced of a file that is gone by now. Undefined if it was never committed. */
  async openGone(node: Attributes, caller: Interruptible | undefined): Promise<OpenFile | undefined> {
    const { files } = this.parts;
    const file = files.acquire({ ...node, links: 0 }, false);
    try {
      await file.body.fetchUpTo(node.size <= MAX_SMALL_BYTES ? node.size : 1, caller);
      return file;
    } catch (error) {
      files.release(file, false);
      if (codeOf(error) === "ESTALE" || codeOf(error) === "EACCES") return undefined;
      throw error;
    }
  }

  async awaitUnsent(id: Id, caller: Interruptible | undefined): Promise<void> {
    if (this.parts.sessions.promisesOf(id).unsent(id)) await this.#refresh(id, "none", caller);
  }

  /** Whether the view names a version that is both the latest and on the server, or this client's own. */
  #isFresh(id: Id): boolean {
    const { resolver, sessions, view, files } = this.parts;
    if (view.isLocal(id) || files.of(id).some((file) => file.isChanged)) return true;
    return resolver.validMs(id) > 0 && sessions.promisesOf(id).unsent(id) === undefined;
  }

  /** Returns the version that the cache held before. */
  async #refresh(id: Id, need: ContentsNeed, caller: Interruptible | undefined): Promise<Id> {
    const { view, files, refresher, sessions, downloads, relays } = this.parts;
    const needsContents = need !== "none";
    const known = view.node(id, true);
    const size = view.node(id)?.size ?? 0;
    const have = known && files.isCached(known) ? known.version : NONE;
    const length = needsContents && size <= MAX_SMALL_BYTES ? MAX_SMALL_BYTES : 0;
    // A writer who may not read can still learn which version it is about to replace.
    const fetch = (): Promise<void> =>
      known && !needsContents && !this.parts.rights.mayRead(known)
        ? refresher.validate([id], "attributes")
        : refresher.latest(id, have, length, ({ node }, contents) => downloads.absorb(node, contents));
    const canDoWithout =
      known !== undefined && (!needsContents || have !== NONE || files.fallback(known) !== undefined);
    if (need === "now" && sessions.promisesOf(id).unsent(id)) void relays.follow(id, caller?.signal);
    const start = (): Promise<void> => this.#fetches.run(id, () => this.#isFresh(id), fetch);
    await sessions.of(id).consult(canDoWithout, start, caller, { what: "contents", node: id });
    return have;
  }

  #arrives({ id, body }: OpenFile, wantsAll: boolean, caller: Interruptible | undefined): Promise<boolean> {
    const fetch = (): Promise<void> => (wantsAll ? body.fetchUpTo(body.size, undefined) : body.fetchAny());
    return this.parts.sessions.of(id).attempt(PATIENCE_MS, fetch, caller, { what: "contents", node: id });
  }

  #shown(id: Id): Attributes {
    const { files, view } = this.parts;
    const node = files.show(id, true);
    if (!node)
      throw view.node(id)?.links
        ? new FsError("ENOENT", "the file has no contents yet")
        : new FsError("ESTALE", "the file is gone");
    if (isDirectory(node.mode)) throw new FsError("EISDIR", "that is a directory");
    if (!isRegular(node.mode)) throw new FsError("EINVAL", "that is not a regular file");
    return node;
  }
}
