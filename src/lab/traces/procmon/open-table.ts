/** Process Monitor shows no handles, so a row is matched to an open by its process and its path, the latest first. */

export interface Open {
  readonly process: string;
  path: string;
  /** Its path before a rename, by which later rows may still call it. */
  formerPath?: string;
  /** Absent while the open has been replayed only as a `stat`. */
  handle?: number;
  isWritable: boolean;
  deletesOnClose: boolean;
  wasListed: boolean;
  position: number;
}

export class OpenTable {
  /** The oldest first. */
  readonly all = new Set<Open>();
  readonly #byPath = new Map<string, Open[]>();

  /** An open from before the capture began goes under those that were seen. */
  add(process: string, path: string, wasSeen: boolean): Open {
    const open: Open = { process, path, isWritable: false, deletesOnClose: false, wasListed: false, position: 0 };
    const others = this.of(path);
    this.#byPath.set(path, wasSeen ? [...others, open] : [open, ...others]);
    this.all.add(open);
    return open;
  }

  find(process: string, path: string, fits: (open: Open) => boolean = () => true): Open | undefined {
    return this.of(path).findLast((open) => open.process === process && fits(open));
  }

  remove(open: Open): void {
    this.all.delete(open);
    this.#unlist(open, open.path);
    this.#unlist(open, open.formerPath);
  }

  rename(from: string, to: string): void {
    for (const open of from === to ? [] : this.of(from).filter(({ path }) => path === from)) {
      this.#unlist(open, open.formerPath);
      open.formerPath = from;
      open.path = to;
      this.#byPath.set(to, [...this.of(to), open]);
    }
  }

  of(path: string): readonly Open[] {
    return this.#byPath.get(path) ?? [];
  }

  #unlist(open: Open, path: string | undefined): void {
    if (path === undefined) return;
    const others = this.of(path).filter((other) => other !== open);
    if (others.length > 0) this.#byPath.set(path, others);
    else this.#byPath.delete(path);
  }
}
