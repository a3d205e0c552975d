import { type ChunkRef, decodeChunkList, encodeChunkList, isHole, totalSize } from "../../chunks/index.js";
import { formatBytes } from "../../platform/units.js";
import { type Attributes, isDirectory, isRegular } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_PAGE_ENTRIES, MAX_SPAN_BYTES } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { Desk } from "../admin/desk.js";
import type { CallName, Reply, Request } from "../session/link.js";
import type { Session } from "../session/session.js";
import type { DumpWriter } from "./file.js";
import { type DumpedNode, dumped } from "./format.js";
import { checkNotStopped, type Job, Pipeline, type Totals } from "./job.js";

export const PART_BYTES = 512 * 1024;
export const WINDOW_BYTES = 16 * PART_BYTES;
/** What a call counts for beside its data, which bounds how many are on their way. */
const CALL_BYTES = 32 * 1024;
const DIRECTORIES_AT_ONCE = 16;

/** Reads a frozen volume into a dump, below all other traffic and past the cache. */
export class Dumper {
  readonly #reads = new Pipeline(WINDOW_BYTES);
  /** Versions that an earlier dump has, or this one. */
  readonly #versions: Set<Id>;
  readonly #linked = new Set<Id>();
  readonly #totals = { directories: 0, files: 0, bytes: 0 };
  #doneBytes = 0;
  #expectedBytes = 0;

  constructor(
    private readonly desk: Desk,
    private readonly session: Session,
    private readonly writer: DumpWriter,
    known: Set<Id> | undefined,
    private readonly job: Job,
  ) {
    this.#versions = known ?? new Set();
  }

  async run(root: Id, expectedBytes: number): Promise<Totals> {
    this.#expectedBytes = expectedBytes;
    const { directory } = await this.#call("list", { directory: root, limit: 1 });
    this.writer.add({ kind: "root", node: dumped(directory.node) });
    for (const pending = [root]; pending.length > 0; )
      await Promise.all(pending.splice(-DIRECTORIES_AT_ONCE).map((id) => this.#directory(id, pending)));
    await this.#reads.finished();
    return this.#totals;
  }

  async #directory(directory: Id, pending: Id[]): Promise<void> {
    this.#totals.directories++;
    let cursor: string | undefined;
    do {
      const page: Reply<"list"> = await this.#call("list", { directory, cursor, limit: MAX_PAGE_ENTRIES });
      const nodes = new Map(page.nodes.map(({ node }) => [node.id, node]));
      // A file whose first contents have not arrived is not shown to anyone.
      const found = page.entries
        .map(([name, id]): [Name, Attributes] => [name, nodes.get(id) as Attributes])
        .filter(([, { mode, version }]) => !isRegular(mode) || version !== NONE);
      const entries = found.map(([name, node]): [Name, DumpedNode] => [name, dumped(node)]);
      if (entries.length > 0) this.writer.add({ kind: "names", directory, entries });
      for (const [, node] of found) {
        if (isDirectory(node.mode)) pending.push(node.id);
        else if (isRegular(node.mode)) await this.#file(node);
      }
      cursor = page.cursor;
    } while (cursor !== undefined);
  }

  async #file({ id: node, version, size, links }: Attributes): Promise<void> {
    if (this.#linked.has(node)) return;
    if (links > 1) this.#linked.add(node);
    this.#totals.files++;
    this.#totals.bytes += size;
    if (this.#versions.has(version) || size === 0) return this.#advance(size);
    this.#versions.add(version);
    if (size <= PART_BYTES) return this.#copy(node, version, 0, size);
    for (let offset = 0; offset < size; ) {
      const { list } = await this.#call("read", { node, version, offset, length: MAX_SPAN_BYTES, data: false });
      if (list.length === 0) throw new FsError("EIO", "the server lists less of a file than its size");
      for (const run of recordsOf(decodeChunkList(list))) {
        const length = totalSize(run);
        if (run.every(isHole)) {
          this.writer.add({
            kind: "contents",
            version,
            offset,
            list: encodeChunkList(run),
            data: run.map(() => Buffer.alloc(0)),
          });
          this.#advance(length);
        } else await this.#copy(node, version, offset, length);
        offset += length;
      }
    }
  }

  #copy(node: Id, version: Id, offset: number, length: number): Promise<void> {
    return this.#reads.start(length + CALL_BYTES, async () => {
      const contents = await this.#call("read", { node, version, offset, length, data: true });
      this.writer.add({ kind: "contents", version, ...contents });
      this.#advance(length);
    });
  }

  #advance(bytes: number): void {
    this.#doneBytes += bytes;
    const text = `${this.#totals.files} files, ${formatBytes(this.#doneBytes)}`;
    this.job.report?.({ text, done: this.#doneBytes, total: Math.max(this.#doneBytes, this.#expectedBytes) });
  }

  #call<Method extends CallName>(method: Method, request: Request<Method>): Promise<Reply<Method>> {
    checkNotStopped(this.job);
    return this.desk.call(this.session, method, request, "prefetch");
  }
}

/** Each hole alone, and data in parts. */
function* recordsOf(chunks: readonly ChunkRef[]): Generator<ChunkRef[]> {
  let [run, bytes]: [ChunkRef[], number] = [[], 0];
  for (const chunk of chunks) {
    if (run.length > 0 && (isHole(chunk) || run.every(isHole) || bytes >= PART_BYTES)) {
      yield run;
      [run, bytes] = [[], 0];
    }
    run.push(chunk);
    bytes += chunk.size;
  }
  if (run.length > 0) yield run;
}
