import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import type { Account } from "./account.js";
import { FileList } from "./file-list.js";
import type { Catalog, Request, Source } from "./source.js";

/** A list of files that are known by name. Listings that have gone stale come first, as the names may lead elsewhere now. */
export class NameList implements Source {
  readonly #toList: Id[];
  #listing = 0;
  #files: FileList | undefined;

  constructor(
    private readonly catalog: Catalog,
    readonly account: Account,
    private readonly places: readonly (readonly [parent: Id, name: Name])[],
  ) {
    this.#toList = [...new Set(places.map(([parent]) => parent))].filter((id) => catalog.hasStaleListing(id));
  }

  next(allowanceBytes: number): Request | undefined {
    const id = allowanceBytes > 0 ? this.#toList.shift() : undefined;
    if (id !== undefined) {
      this.#listing++;
      return { kind: "listing", id };
    }
    if (this.#listing + this.#toList.length > 0) return undefined;
    this.#files ??= new FileList(
      this.catalog,
      this.account,
      this.places.flatMap((place) => this.catalog.find(...place) ?? []),
    );
    return this.#files.next(allowanceBytes);
  }

  finished(request: Request): void {
    if (request.kind === "listing") this.#listing--;
    else this.#files?.finished(request);
  }
}
