import { ListDigest, totalSize } from "../../chunks/index.js";
import { formatBytes } from "../../platform/units.js";
import { type AccessList, OPEN_ACCESS } from "../../protocol/access.js";
import { isDirectory, isRegular, type Mount } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_IDS_PER_CALL, MAX_INLINE_BYTES } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { Outcome, Piece, SetattrUpdate, Update } from "../../protocol/updates.js";
import type { Desk } from "../admin/desk.js";
import type { Place } from "../log/entry.js";
import type { CallName, Reply, Request } from "../session/link.js";
import type { Session } from "../session/session.js";
import { ignore } from "../waiting.js";
import type { DumpChain } from "./chain.js";
import { Commits } from "./commits.js";
import { PART_BYTES, WINDOW_BYTES } from "./dumper.js";
import type { DumpedNode } from "./format.js";
import { checkNotStopped, type Job, Pipeline, type Totals } from "./job.js";
import type { Trail } from "./trail.js";

const BATCH_UPDATES = 500;
const MAX_INLINE_PIECES = 64;
/** A number follows it. */
export const PASSING_NAME = ".restoring-";

function demandDone(outcome: Outcome): void {
  if (outcome.kind === "refused") throw new FsError(outcome.code, `the server refused part of it: ${outcome.message}`);
  if (outcome.kind !== "done")
    throw new FsError("EBUSY", "someone else is writing to the volume; restore to a new path instead");
}

/** Fills an empty volume from dumps, by ordinary updates that pass the cache and the log by. All nodes get new identifiers. */
export class Loader {
  readonly #session: Session;
  readonly #puts = new Pipeline(WINDOW_BYTES);
  readonly #commits: Commits;
  readonly #directories = new Map<Id, Id>();
  /** Files that have had several links, which wait until every directory exists. */
  readonly #linked = new Map<Id, { readonly node: DumpedNode; readonly places: Place[] }>();
  #batch: Update[] = [];
  #batchBytes = 0;
  #doneBytes = 0;
  #mayStop = true;

  constructor(
    private readonly desk: Desk,
    private readonly chain: DumpChain,
    private readonly target: Mount,
    private readonly job: Job,
    private readonly trail?: Trail,
  ) {
    this.#session = desk.parts.sessions.at(target.volume);
    this.#commits = new Commits(desk, this.#session);
  }

  async run(): Promise<Totals> {
    await this.#pastTheCache(async () => {
      await this.#call("setQuota", { bytes: null });
      await this.#makeNodes();
      for (const { node, places } of this.#linked.values()) await this.#makeLinked(node, places);
      await this.#commitAll();
      // The rest is short, and gives directories lists under which they might not be emptied.
      this.#mayStop = false;
      await this.#finishDirectories();
      await this.#call("setQuota", { bytes: this.chain.head.quotaBytes ?? null });
    });
    await this.desk.online(this.#session, async () => {});
    if (this.desk.parts.view.isRoot(this.target.root)) await this.desk.parts.resolver.node(this.target.root);
    return this.chain.totals;
  }

  /** After `run` has failed, removes what its trail has. Fails unless that leaves the volume empty. */
  undo(): Promise<void> {
    const { ids, platform } = this.desk.parts;
    this.#mayStop = false;
    return this.#pastTheCache(async () => {
      const commits = new Commits(this.desk, this.#session);
      const updates: Update[] = [];
      for (const removal of this.trail?.removals() ?? [])
        if (updates.push({ ...removal, id: ids.next(), timeNs: platform.clock.wallNs() }) === BATCH_UPDATES)
          await this.#send(commits, updates.splice(0), ignore);
      await this.#send(commits, updates, ignore);
      await commits.finished();
      if ((await this.#call("list", { directory: this.target.root, limit: 1 })).entries.length > 0)
        throw new FsError("ENOTEMPTY", "someone else has written to the volume");
    });
  }

  async #pastTheCache(work: () => Promise<void>): Promise<void> {
    const release = this.desk.parts.ids.hold();
    try {
      await work();
    } finally {
      await this.#commits.finished().catch(ignore);
      release();
      // The server takes this device to know what it has committed, and a new session takes nothing for granted.
      this.#session.link?.close();
    }
  }

  async #makeNodes(): Promise<void> {
    for (const record of this.chain.tree()) {
      if (record.kind === "root") {
        this.#directories.set(record.node.id, this.target.root);
        continue;
      }
      const directory = this.#directories.get(record.directory) as Id;
      for (const [name, node] of record.entries) {
        if (isDirectory(node.mode)) this.#directories.set(node.id, await this.#create(node, [directory, name]));
        else if (node.governor === undefined) await this.#make(node, [directory, name]);
        else if (!this.#linked.get(node.id)?.places.push([directory, name]))
          this.#linked.set(node.id, { node, places: [[directory, name]] });
      }
    }
  }

  /** A file is governed by the directory in which it gets its second link, so it is made there, if need be under a passing name. */
  async #makeLinked(node: DumpedNode, places: readonly Place[]): Promise<void> {
    const governor = this.#directories.get(node.governor ?? NONE) ?? (places[0] as Place)[0];
    const own = places.find(([directory]) => directory === governor);
    const first: Place = own ?? [governor, PASSING_NAME + this.desk.parts.ids.next()];
    const id = await this.#make(node, first);
    for (const [directory, name] of places.filter((place) => place !== own))
      await this.#add({ kind: "link", ...this.#stamp(node), node: id, directory, name });
    if (!own)
      await this.#add({
        kind: "remove",
        ...this.#stamp(node),
        node: id,
        directory: first[0],
        name: first[1],
        seen: [],
      });
  }

  /** Their times and their lists come last, since filling them changes the one and needs the other. */
  async #finishDirectories(): Promise<void> {
    const byList = new Map<string, { readonly access: AccessList; readonly ids: Id[] }>();
    for (const record of this.chain.tree()) {
      for (const node of record.kind === "root" ? [record.node] : record.entries.map(([, entry]) => entry)) {
        if (!isDirectory(node.mode)) continue;
        const { access = OPEN_ACCESS, mode, uid, gid } = node;
        const id = this.#directories.get(node.id) as Id;
        await this.#setAttributes(id, node, record.kind === "root" ? { permissions: mode & 0o7777, uid, gid } : {});
        const key = JSON.stringify(access);
        if (!byList.get(key)?.ids.push(id)) byList.set(key, { access, ids: [id] });
      }
    }
    await this.#commitAll();
    for (const { access, ids } of byList.values())
      while (ids.length > 0)
        await this.#call("setAccess", {
          directories: ids.splice(-MAX_IDS_PER_CALL / 10),
          entries: access,
          replace: true,
          strict: false,
          recursive: false,
        });
  }

  async #make(node: DumpedNode, place: Place): Promise<Id> {
    const id = await this.#create(node, place);
    if (isRegular(node.mode)) await this.#store(id, node, place);
    await this.#setAttributes(id, node, {});
    return id;
  }

  async #create(node: DumpedNode, [directory, name]: Place): Promise<Id> {
    const { mode, uid, gid, rdev, target } = node;
    const stamp = this.#stamp(node);
    await this.#add(
      { kind: "create", ...stamp, directory, name, mode, uid, gid, rdev, target, exclusive: true },
      target?.length,
    );
    return stamp.id;
  }

  async #store(id: Id, node: DumpedNode, [directory, name]: readonly [Id, Name]): Promise<void> {
    const { mode, uid, gid, size, mtimeNs } = node;
    const stamp = this.#stamp(node);
    const digest = new ListDigest();
    let inline: Piece[] | undefined = size === 0 ? [] : undefined;
    for (const { offset, chunks, pieces } of this.chain.contentsOf(node)) {
      const length = totalSize(chunks);
      digest.add(chunks);
      if (length === size && size <= MAX_INLINE_BYTES && pieces.length <= MAX_INLINE_PIECES) inline = pieces;
      else {
        await this.#ensureDurable();
        const put = async (): Promise<void> =>
          void (await this.#call("put", { node: id, version: stamp.id, offset, pieces }));
        await this.#puts.start(Math.min(length, PART_BYTES), put);
      }
      this.#doneBytes += length;
      this.job.report?.({
        text: `restoring, ${formatBytes(this.#doneBytes)} so far`,
        done: this.#doneBytes,
        total: this.chain.totals.bytes,
      });
    }
    const home = { directory, name, mode, uid, gid };
    await this.#add(
      { kind: "store", ...stamp, node: id, seen: [NONE], size, mtimeNs, digest: digest.finish(), inline, home },
      inline && size,
    );
  }

  async #setAttributes(id: Id, node: DumpedNode, more: Partial<SetattrUpdate>): Promise<void> {
    const { atimeNs, mtimeNs, xattrs = [] } = node;
    await this.#add({ ...more, kind: "setattr", ...this.#stamp(node), node: id, atimeNs, mtimeNs });
    for (const [name, value] of xattrs)
      await this.#add({ kind: "setattr", ...this.#stamp(node), node: id, xattr: { name, value } }, value.length);
  }

  /** An update's time becomes its node's time of change. */
  #stamp({ ctimeNs }: DumpedNode): { id: Id; timeNs: bigint } {
    return { id: this.desk.parts.ids.next(), timeNs: ctimeNs };
  }

  async #add(update: Update, bytes = 0): Promise<void> {
    this.#batch.push(update);
    this.#batchBytes += bytes;
    if (this.#batch.length >= BATCH_UPDATES || this.#batchBytes >= 4 * PART_BYTES) await this.#commit();
  }

  async #commit(): Promise<void> {
    const updates = this.#batch;
    [this.#batch, this.#batchBytes] = [[], 0];
    await this.#puts.finished();
    if (this.#mayStop) checkNotStopped(this.job);
    for (const update of updates) this.trail?.note(update);
    await this.#send(this.#commits, updates, demandDone);
  }

  async #commitAll(): Promise<void> {
    await this.#commit();
    await this.#commits.finished();
  }

  async #send(commits: Commits, updates: Update[], judge: (outcome: Outcome) => void): Promise<void> {
    if (updates.length === 0) return;
    await this.#ensureDurable();
    await commits.start(updates, judge);
  }

  async #ensureDurable(): Promise<void> {
    const { ids, store } = this.desk.parts;
    if (!ids.isDurable(ids.peek())) await store.checkpoint();
  }

  #call<Method extends CallName>(method: Method, request: Request<Method>): Promise<Reply<Method>> {
    if (this.#mayStop) checkNotStopped(this.job);
    return this.desk.call(this.#session, method, request, "store-unshared");
  }
}
