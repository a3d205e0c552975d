import { hashChunk } from "../chunks/index.js";
import type { Platform } from "../platform/platform.js";
import { type Attributes, isDirectory, isRegular, isSymlink } from "../protocol/attributes.js";
import { messageOf, SetupError } from "../protocol/errors.js";
import { type Id, ROOT_ID } from "../protocol/ids.js";
import { MAX_NAME_BYTES } from "../protocol/limits.js";
import { type Name, nameToText } from "../protocol/names.js";
import type { Contents, Placement } from "./contents/blob.js";
import type { Sum } from "./contents/checksums.js";
import { CUT_SHORT, LOST_RECORDS, LocalCache } from "./local-cache.js";
import type { StoreFields } from "./log/recorder.js";
import { DamagedIdentityError, lockCache, readIdentity } from "./store/identity.js";

const MAX_NAMED_GAPS = 20;

/** What is wrong with a rescued file, and how its name shows that. */
interface Flaw {
  readonly problem: string;
  readonly suffix: string;
}

export interface RescuedFile {
  readonly path: Name[];
  readonly mode: number;
  readonly mtimeNs: bigint;
  readonly size: number;
  readonly target?: Name;
  read(into: Buffer, position: number): number;
}

interface UnsentContents {
  readonly fields: Pick<StoreFields, "node" | "home" | "mtimeNs">;
  readonly contents: Contents;
}

/** Verifies a cache that is not mounted, and changes nothing. */
export async function checkCache(
  platform: Platform,
  directory: string,
): Promise<{ checked: Record<string, number>; problems: string[] }> {
  return inspect(platform, directory, (local, problems) => {
    problems.push(...local.store.verify());
    const checked = { updates: local.log.size, unsentFiles: 0, cachedFiles: 0, nodes: 0 };
    const check = (what: string, work: () => void): void => {
      try {
        work();
      } catch (error) {
        problems.push(`${what}: ${messageOf(error)}`);
      }
    };
    for (const unsent of unsentContents(local)) {
      checked.unsentFiles++;
      check(`the unsent contents of ${textOf(pathOf(local, unsent))}`, () => checkBlob(local, unsent.contents));
    }
    check("the list of cached files", () => {
      for (const cached of local.cache.versions()) {
        checked.cachedFiles++;
        const what = `the cached copy of ${textOf(local.view.pathOf(cached.node))}, which will be fetched again`;
        check(what, () => checkVersion(local, cached.version, cached));
      }
    });
    check("the cached attributes", () => {
      for (const _ of local.metadata.all()) checked.nodes++;
    });
    return { checked, problems };
  });
}

/** Passes each file that the server lacks to `save`. Needs no server, and changes nothing. */
export async function rescueCache(
  platform: Platform,
  directory: string,
  save: (file: RescuedFile) => void,
): Promise<{ problems: string[]; updates: number }> {
  return inspect(platform, directory, (local, problems) => {
    const rescue = (file: RescuedFile): void => {
      try {
        save(file);
      } catch (error) {
        problems.push(`${textOf(file.path)}: ${messageOf(error)}`);
      }
    };
    for (const unsent of unsentContents(local)) {
      const { fields, contents } = unsent;
      const node = local.view.node(fields.node);
      if (node?.links === 0) continue;
      const path = pathOf(local, unsent);
      const flaw = flawOf(local, contents);
      if (flaw) problems.push(`${textOf(path)} ${flaw.problem}; what could be read of it ends in "${flaw.suffix}"`);
      const suffix = flaw?.suffix ?? "";
      const read = (into: Buffer, position: number): number => readAnyhow(local, contents, into, position);
      rescue({
        path: flaw ? [...path.slice(0, -1), path.at(-1)?.slice(0, MAX_NAME_BYTES - suffix.length) + suffix] : path,
        mode: (node ?? fields.home).mode,
        mtimeNs: fields.mtimeNs,
        size: contents.size,
        read,
      });
    }
    for (const { id, record } of local.log.entries()) {
      const node = record.update.kind === "create" ? local.view.node(id) : undefined;
      if (!node?.links || !(isSymlink(node.mode) || (isDirectory(node.mode) && !local.log.ofDirectory(id)))) continue;
      rescue({
        path: local.view.pathOf(id),
        mode: node.mode,
        mtimeNs: node.mtimeNs,
        size: 0,
        target: node.target,
        read: () => 0,
      });
    }
    return { problems, updates: local.log.size };
  });
}

function inspect<Result>(
  platform: Platform,
  directory: string,
  work: (local: LocalCache, problems: string[]) => Result,
): Result {
  const problems: string[] = [];
  let device = 0;
  const hasRecords = platform.disk.sizeOf(`${directory}/cache.db`) !== undefined;
  try {
    const identity = readIdentity(platform, directory);
    if (!identity && !hasRecords)
      throw new SetupError(`${directory} is not an MFS cache; "mfs status" shows where a mount keeps its own`);
    if (!identity) problems.push("identity.json is missing, so the cache cannot be mounted again");
    device = identity?.enrolment?.device ?? 0;
  } catch (error) {
    // Files can be had without the key.
    if (!(error instanceof DamagedIdentityError) || !hasRecords) throw error;
    problems.push("identity.json is damaged, so the cache cannot be mounted again");
  }
  const lock = lockCache(platform, directory);
  let local: LocalCache | undefined;
  try {
    local = new LocalCache(platform, directory, device, () => undefined);
    if (local.hasLostRecords()) problems.push(LOST_RECORDS);
    if (local.store.isCutShort) problems.push(CUT_SHORT);
    return work(local, problems);
  } catch (error) {
    if (error instanceof SetupError) throw error;
    throw new SetupError(
      `cannot read the cache in ${directory} (${messageOf(error)}); its "files" folder holds the raw contents`,
    );
  } finally {
    local?.close();
    lock.release();
  }
}

/** The last unsent version of each line of edits. */
function unsentContents({ log, drafts, cache }: LocalCache): UnsentContents[] {
  const found = new Map<Id, UnsentContents>();
  for (const {
    id,
    record: { update },
    contents,
  } of log.entries()) {
    if (update.kind !== "store" || !contents) continue;
    for (const version of update.seen) found.delete(version);
    found.set(id, { fields: update, contents });
  }
  for (const [key, { closed }] of drafts.numberedRows()) {
    if (!closed) continue;
    found.delete(closed.fields.base);
    found.set(key, { fields: closed.fields, contents: cache.pin(closed.placement) });
  }
  return [...found.values()];
}

function pathOf({ view }: LocalCache, { fields: { node, home } }: UnsentContents): Name[] {
  const known: Attributes | undefined = view.node(node);
  if (known && isRegular(known.mode)) return view.pathOf(node);
  return [...(home.directory === ROOT_ID ? [] : view.pathOf(home.directory)), home.name];
}

/** Checks nothing, and gives zeros for what is missing. */
function readAnyhow({ cache }: LocalCache, { blob, size, extents }: Contents, into: Buffer, position: number): number {
  const end = Math.min(size, position + into.length);
  into.fill(0);
  for (const [from, to, at] of extents.segments(position, end))
    if (at !== undefined) cache.files.readSome(blob.id, into.subarray(from - position, to - position), at);
  return Math.max(0, end - position);
}

function textOf(path: readonly Name[]): string {
  return path.map(nameToText).join("/") || "a deleted file";
}

function sumsOf({ cache }: LocalCache, { blob }: Contents): Sum[] {
  return [...blob.checksums.sums, ...(cache.gaps.of(blob.id)?.checksums.sums ?? [])];
}

function flawOf(local: LocalCache, contents: Contents): Flaw | undefined {
  if (!sumsOf(local, contents).every((sum) => local.cache.files.holds([contents.blob.id, ...sum])))
    return { problem: "is damaged", suffix: ".damaged" };
  const gaps = local.cache.gaps.within(contents).map(([start, end]) => `${start}-${end - 1}`);
  if (gaps.length > MAX_NAMED_GAPS) gaps.splice(MAX_NAMED_GAPS, gaps.length, "and more");
  const problem = `was changed or copied before all of it was cached, and has zeros for bytes ${gaps.join(", ")}`;
  return gaps.length > 0 ? { problem, suffix: ".incomplete" } : undefined;
}

function checkBlob(local: LocalCache, contents: Contents): void {
  const [{ cache }, { blob }] = [local, contents];
  for (const [at, length, crc] of sumsOf(local, contents))
    if (cache.files.checksum(blob.id, at, length) !== crc)
      throw new Error(`${cache.files.pathOf(blob.id)} is damaged at byte ${at}`);
}

function checkVersion(local: LocalCache, version: Id, placement: Placement): void {
  const contents = local.cache.pin(placement);
  checkBlob(local, contents);
  for (const [start, chunks] of local.index.runs(version)) {
    let offset = start;
    for (const { hash, size } of chunks) {
      const end = offset + size;
      if (contents.extents.covers(offset, end) && local.cache.gaps.within(contents, offset, end).length === 0) {
        const data = Buffer.allocUnsafe(size);
        local.cache.read(contents, data, offset);
        if (!hashChunk(data).equals(hash)) throw new Error(`the chunk at byte ${offset} does not match its hash`);
      }
      offset += size;
    }
  }
}
