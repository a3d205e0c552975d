import type { Id } from "../protocol/ids.js";
import type { Account } from "./account.js";
import type { Catalog, Request, Source } from "./source.js";

const VALIDATE_AT_ONCE = 500;

/** Files that are likely to be wanted in a given order: the members of a group, or what followed a file last time. */
export class FileList implements Source {
  #waiting: Id[] | undefined;
  #after: Id | undefined;
  #isAsking = false;
  readonly #validated = new Set<Id>();

  /** `files` is a group's identifier, or the list itself. */
  constructor(
    private readonly catalog: Catalog,
    readonly account: Account,
    private readonly files: Id | readonly Id[],
  ) {}

  /** Starts again from the file that follows this one, and comes round to those before it. */
  accessed(id: Id): void {
    this.#after = id;
    this.#waiting = undefined;
    this.#validated.clear();
  }

  next(allowanceBytes: number): Request | undefined {
    if (this.#isAsking || allowanceBytes <= 0) return undefined;
    if (!this.#waiting) {
      const files = typeof this.files === "number" ? this.catalog.members(this.files) : this.files;
      if (!files) return this.#ask({ kind: "group", id: this.files as Id });
      const start = this.#after === undefined ? 0 : files.indexOf(this.#after) + 1;
      this.#waiting = [...files.slice(start), ...files.slice(0, Math.max(0, start - 1))].reverse();
    }
    for (let id = this.#waiting.at(-1); id !== undefined; id = this.#waiting.at(-1)) {
      const file = this.catalog.describe(id);
      if (!file?.isValid && !this.#validated.has(id)) return this.#validate(this.#waiting);
      this.#waiting.pop();
      // A file beyond the allowance is passed over, unless the list has earned the benefit of the doubt.
      if (file?.isMissing && (file.size <= allowanceBytes || this.account.isProven))
        return { kind: "contents", id, bytes: Math.min(file.size, Math.ceil(allowanceBytes)) };
    }
    return undefined;
  }

  finished({ kind, ...request }: Request): void {
    if (kind === "contents") return;
    this.#isAsking = false;
    if (kind === "group" && "id" in request && !this.catalog.members(request.id)) this.#waiting = [];
  }

  #validate(waiting: readonly Id[]): Request {
    const ids = waiting.slice(-VALIDATE_AT_ONCE).filter((id) => !this.catalog.describe(id)?.isValid);
    for (const id of ids) this.#validated.add(id);
    return this.#ask({ kind: "validate", ids });
  }

  #ask(request: Request): Request {
    this.#isAsking = true;
    return request;
  }
}
