import type { Id } from "../protocol/ids.js";
import type { Account } from "./account.js";
import type { Catalog, Request, Source } from "./source.js";

const VALIDATE_AT_ONCE = 500;
/** Looking through a list takes time, so an access starts that afresh only this long, for each file, after the last start. */
const RESTART_MS_PER_FILE = 1;

/** Files that are likely to be wanted in a given order: the members of a group, or what followed a file last time. */
export class FileList implements Source {
  #order: readonly Id[] | undefined;
  /** Those that have not been looked at since the last start. */
  #waiting = new Set<Id>();
  readonly #validated = new Set<Id>();
  #position = 0;
  #accessed: Id | undefined;
  #startedAtMs = 0;
  #isAsking = false;

  /** `files` is a group's identifier, or the list itself. */
  constructor(
    private readonly catalog: Catalog,
    readonly account: Account,
    private readonly files: Id | readonly Id[],
  ) {}

  /** Goes on from the file that follows this one, and comes round to those before it. */
  accessed(id: Id, nowMs: number): void {
    this.#accessed = id;
    if (this.#order && nowMs - this.#startedAtMs < this.#order.length * RESTART_MS_PER_FILE) this.#moveTo(id);
    else [this.#order, this.#startedAtMs] = [undefined, nowMs];
  }

  next(allowanceBytes: number): Request | undefined {
    if (this.#isAsking || allowanceBytes <= 0) return undefined;
    const order = this.#order ?? (typeof this.files === "number" ? this.catalog.members(this.files) : this.files);
    if (!order) return this.#ask({ kind: "group", id: this.files as Id });
    if (!this.#order) this.#start(order);
    for (; this.#waiting.size > 0; this.#position++) {
      const id = order[this.#position % order.length] as Id;
      if (!this.#waiting.has(id)) continue;
      const file = this.catalog.describe(id);
      if (!file?.isValid && !this.#validated.has(id)) return this.#validate(order);
      this.#waiting.delete(id);
      // A file beyond the allowance is passed over, unless the list has earned the benefit of the doubt.
      if (file?.isMissing && (file.size <= allowanceBytes || this.account.isProven))
        return { kind: "contents", id, ranges: [[0, Math.min(file.size, Math.ceil(allowanceBytes))]] };
    }
    return undefined;
  }

  finished(request: Request): void {
    if (request.kind === "contents") return;
    this.#isAsking = false;
    if (request.kind === "group" && !this.catalog.members(request.id)) this.#start([]);
  }

  #start(order: readonly Id[]): void {
    this.#order = order;
    this.#waiting = new Set(order);
    this.#validated.clear();
    this.#position = 0;
    if (this.#accessed !== undefined) this.#moveTo(this.#accessed);
  }

  #moveTo(id: Id): void {
    this.#waiting.delete(id);
    if (this.#waiting.size > 0) this.#position = (this.#order?.indexOf(id) ?? -1) + 1;
  }

  #validate(order: readonly Id[]): Request {
    const start = this.#position % order.length;
    const coming = [...order.slice(start), ...order.slice(0, start)].slice(0, VALIDATE_AT_ONCE);
    const ids = coming.filter((id) => this.#waiting.has(id) && !this.catalog.describe(id)?.isValid);
    for (const id of ids) this.#validated.add(id);
    return this.#ask({ kind: "validate", ids });
  }

  #ask(request: Request): Request {
    this.#isAsking = true;
    return request;
  }
}
