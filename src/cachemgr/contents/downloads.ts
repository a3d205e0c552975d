import type { Attributes } from "../../protocol/attributes.js";
import type { Id } from "../../protocol/ids.js";
import type { Contents } from "../../protocol/services.js";
import { Download, type DownloadParts, type Target } from "./download.js";
import { Expansion } from "./expansion.js";
import { Extents } from "./extents.js";
import { Redundancy } from "./redundancy.js";

/** The versions that are in use, each fetched once however many want it. */
export class Downloads {
  readonly #active = new Map<Id, Download>();

  /** Of all files together. */
  readonly expansion = new Expansion();
  private readonly parts: DownloadParts;

  constructor(parts: Omit<DownloadParts, "received" | "redundancy">) {
    this.parts = {
      ...parts,
      redundancy: new Redundancy(),
      received: (fileBytes, reply): void => this.expansion.add(fileBytes, reply),
    };
  }

  acquire(target: Target, isGuess = false): Download {
    let download = this.#active.get(target.version);
    if (!download) {
      download = new Download(this.parts, target);
      this.#active.set(target.version, download);
    }
    download.users++;
    if (!isGuess) download.use();
    return download;
  }

  release(download: Download): void {
    if (--download.users > 0) return;
    this.#active.delete(download.target.version);
    download.close();
    this.parts.space.fits(0);
  }

  /** Takes contents that came with another reply. */
  async absorb({ id, version, size, mtimeNs }: Attributes, contents: Contents, isGuess = false): Promise<void> {
    const download = this.acquire({ node: id, version, size, mtimeNs }, isGuess);
    try {
      await download.absorb(contents);
    } finally {
      this.release(download);
    }
  }

  isComplete(version: Id): boolean {
    return this.parts.cache.find(version)?.partial === false;
  }

  cachedBytes(version: Id): number {
    const active = this.#active.get(version)?.contents.extents;
    return (active ?? new Extents(this.parts.cache.find(version)?.extents)).bytes;
  }

  get isReadingAhead(): boolean {
    for (const download of this.#active.values()) if (download.hasLeads) return true;
    return false;
  }

  /** Those of which parts are on their way. */
  unfinished(): Download[] {
    return [...this.#active.values()].filter((download) => download.isFetching);
  }

  /** The files and versions that the server must keep, because they are in use and have not all arrived. */
  incomplete(volume: number): [Id, Id][] {
    return [...this.#active.values()]
      .filter((download) => !download.isComplete && download.session.volume === volume)
      .map(({ target }) => [target.node, target.version]);
  }
}
