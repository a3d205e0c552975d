import { sleep } from "../../platform/clock.js";
import { bytesOf } from "../../prefetch/source.js";
import { type Attributes, isRegular } from "../../protocol/attributes.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { Extents } from "../contents/extents.js";
import type { Log } from "../log/log.js";
import type { Metadata } from "../names/metadata.js";
import { recent } from "../recent.js";
import type { Sessions } from "../session/sessions.js";
import { Condition } from "../waiting.js";
import type { Originals } from "../writeback/originals.js";
import { type BodyParts, FileBody, type Source } from "./file-body.js";
import { OpenFile, type OpenFileParts, RELEASE_MS } from "./open-file.js";

export interface OpenFilesParts extends BodyParts, Omit<OpenFileParts, "published"> {
  readonly sessions: Sessions;
  readonly metadata: Metadata;
  readonly log: Log;
  readonly originals: Originals;
}

/** The files that programs have open, and which generation of a file a new open gets. */
export class OpenFiles {
  readonly #open = new Map<Id, OpenFile[]>();
  /** For files that this client has written: the version that it last published, and the generation that this continues. */
  readonly #lineages = recent<Id, { version: Id; generation: number }>(20_000);
  readonly #published = new Condition();
  readonly #fileParts: OpenFileParts;

  constructor(private readonly parts: OpenFilesParts) {
    this.#fileParts = {
      ...parts,
      published: ({ id, version, generation, node }) => {
        const contents = parts.log.get(version)?.contents;
        if (contents) parts.originals.published(contents, node.volume);
        this.#lineages.set(id, { version, generation });
        this.#published.notify();
      },
    };
  }

  all(): OpenFile[] {
    return [...this.#open.values()].flat();
  }

  of(id: Id): readonly OpenFile[] {
    return this.#open.get(id) ?? [];
  }

  /** The open generation that a new open of `node` joins. One with unpublished changes is current, whatever has come since. */
  current(node: Attributes): OpenFile | undefined {
    const files = this.#open.get(node.id);
    return (
      files?.find((file) => file.isChanged) ?? files?.find((file) => file.version === node.version && !file.unlinked)
    );
  }

  /** What programs have open of a file that this client has deleted, unless a conflict has since given that a name again. */
  unlinked(id: Id): OpenFile | undefined {
    const file = this.of(id).find((other) => other.unlinked);
    return file && !this.parts.view.node(id)?.links ? file : undefined;
  }

  generationOf(node: Attributes): number {
    if (!isRegular(node.mode)) return 0;
    const open = this.current(node);
    if (open) return open.generation;
    const lineage = this.#lineages.get(node.id);
    if (lineage?.version === node.version) return lineage.generation;
    // The version from which a lineage began is not that lineage, should it come back.
    return lineage?.generation === node.version ? -node.version : node.version;
  }

  /** A node as programs see it. Undefined if it is gone, or is a file whose first contents are not to be had. */
  show(id: Id, readable = this.parts.sessions.of(id).isSilent): Attributes | undefined {
    const node = this.parts.view.node(id, readable);
    if (!node || node.links === 0) return undefined;
    if (!isRegular(node.mode)) return node;
    const open = this.current(node);
    if (open?.isChanged) return open.attributes();
    const shown = (this.parts.sessions.of(id).isSilent && !open?.body.isWhole && this.fallback(node)) || node;
    return shown.version === NONE ? undefined : shown;
  }

  /** Whether it needs no download. A backfill may still be under way, which `cachedBytes` shows. */
  isCached({ version, size }: Attributes): boolean {
    return size === 0 || this.parts.log.get(version) !== undefined || this.parts.downloads.isComplete(version);
  }

  cachedBytes(node: Attributes): number {
    const { log, cache, downloads } = this.parts;
    if (!this.isCached(node)) return downloads.cachedBytes(node.version);
    const unsent = log.get(node.version)?.contents;
    if (unsent) return node.size - bytesOf(cache.gaps.within(unsent));
    const cached = cache.find(node.version);
    if (!cached || cache.isWhole(cached)) return node.size;
    return node.size - bytesOf(cache.gaps.within({ blob: { id: cached.blob }, extents: new Extents(cached.extents) }));
  }

  /** An older version that is wholly cached, if the current one is not. */
  fallback(node: Attributes): Attributes | undefined {
    const held = this.isCached(node) ? undefined : this.parts.metadata.heldVersion(node);
    const cached = held === undefined ? undefined : this.parts.cache.find(held);
    if (!cached || !this.parts.cache.isWhole(cached)) return undefined;
    return { ...node, version: cached.version, size: cached.size, mtimeNs: cached.mtimeNs };
  }

  /** Whether a file is last known to have a version, or has unsent changes that build on it or still may. */
  mayNeed(id: Id, version: Id): boolean {
    const { metadata, log } = this.parts;
    if (metadata.get(id)?.node.version === version || log.mentions(id)) return true;
    return this.of(id).some((file) => file.version === version && file.writers > 0);
  }

  /** Adds a use to the generation that `node`, as shown, names. */
  acquire(node: Attributes, write: boolean): OpenFile {
    if (!write) this.parts.originals.opened(node);
    let file = this.current(node);
    if (!file) {
      file = new OpenFile(
        this.#fileParts,
        node,
        this.generationOf(node),
        new FileBody(this.parts, this.#sourceOf(node)),
      );
      this.#open.set(node.id, [...this.of(node.id), file]);
    }
    return this.retain(file, write);
  }

  retain(file: OpenFile, write: boolean): OpenFile {
    file.uses++;
    if (write) file.writers++;
    return file;
  }

  release(file: OpenFile, write: boolean): void {
    if (write && --file.writers === 0) file.publish();
    if (--file.uses > 0) return;
    file.discardDraft();
    file.body.close();
    for (const id of new Set([file.node.id, file.id])) {
      const others = this.of(id).filter((other) => other !== file);
      if (others.length > 0) this.#open.set(id, others);
      else this.#open.delete(id);
    }
  }

  /** Call just before the log removes a node's last link. */
  unlink(id: Id): void {
    for (const file of this.of(id)) {
      file.attributes();
      file.unlinked = true;
      file.discardDraft();
    }
    this.#published.notify();
  }

  /** Whether a file has just been closed, so that its release, and with it a new version, is probably on its way. */
  isClosing(id: Id): boolean {
    return this.of(id).some((file) => (file.closedAgoMs ?? RELEASE_MS) < RELEASE_MS);
  }

  async released(ids: readonly Id[]): Promise<void> {
    const { clock } = this.parts;
    const deadlineMs = clock.nowMs() + RELEASE_MS;
    while (clock.nowMs() < deadlineMs && ids.some((id) => this.isClosing(id)))
      await Promise.race([this.#published.changed(), sleep(clock, RELEASE_MS / 5)]);
  }

  #sourceOf({ id, version, size, mtimeNs }: Attributes): Source | undefined {
    const { log, cache, downloads } = this.parts;
    const contents = log.get(version)?.contents;
    if (contents) return { contents: cache.retain(contents) };
    return size === 0 ? undefined : { download: downloads.acquire({ node: id, version, size, mtimeNs }) };
  }
}
