import type { Range } from "../../prefetch/source.js";
import type { Entry } from "../log/entry.js";
import type { Link } from "../session/link.js";
import { ignore } from "../waiting.js";
import { Upload } from "./upload.js";

/** So many stores are asked about in one round trip, from among so many that follow. */
const QUESTIONS_AT_ONCE = 64;
const LOOKAHEAD_STORES = 600;

/** Finds out what earlier attempts have left on the server. After a restart, any store in the log may have had one. */
export class Resumptions {
  readonly #asked = new WeakMap<Entry, Promise<readonly Range[]>>();
  /** Their uploads have begun in this session, so an answer would soon be out of date. */
  readonly #taken = new WeakSet<Entry>();

  constructor(private readonly link: Link) {}

  /** For a store whose upload begins. The question about it goes with those about the next ones in its queue. */
  take(entry: Entry, queue: Iterable<Entry>): Promise<readonly Range[]> | undefined {
    if (!mayHaveParts(entry)) return undefined;
    const asked = this.#asked.get(entry);
    this.#asked.delete(entry);
    this.#taken.add(entry);
    if (asked) return asked;
    const own = this.#ask(entry);
    let [questionsLeft, storesLeft] = [QUESTIONS_AT_ONCE, LOOKAHEAD_STORES];
    for (const other of queue) {
      if (questionsLeft === 0 || --storesLeft < 0) break;
      if (!mayHaveParts(other) || other.started || this.#taken.has(other) || this.#asked.has(other)) continue;
      this.#asked.set(other, this.#ask(other));
      questionsLeft--;
    }
    return own;
  }

  /** A colleague may come to wait for any of them, and the question is short. */
  #ask({ id }: Entry): Promise<readonly Range[]> {
    const held = this.link.call("uploaded", { version: id }, "store-names").reply.then(({ ranges }) => ranges);
    held.catch(ignore);
    return held;
  }
}

function mayHaveParts({ contents, maybeSent, attempted }: Entry): boolean {
  return contents !== undefined && Upload.isSentAhead(contents.size) && (maybeSent || attempted);
}
