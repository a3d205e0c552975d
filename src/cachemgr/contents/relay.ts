import type { Call } from "../../atp/index.js";
import { MAX_CHUNK_BYTES } from "../../chunks/index.js";
import type { Platform } from "../../platform/platform.js";
import { messageOf } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { Link, Reply } from "../session/link.js";
import { Condition } from "../waiting.js";
import { unpackArrival } from "./arrival.js";
import { Expansion } from "./expansion.js";
import type { Stash } from "./stash.js";

export interface RelayPorts {
  /** Whether this much more may be stashed. */
  fits(bytes: number): boolean;
  arrived(): void;
}

/** Brings one version's new chunks into a stash, as its writer sends them to the server. */
export class Relay {
  /** By their positions. */
  readonly #calls = new Map<number, Call<Reply<"relay">>>();
  readonly #expansion = new Expansion();
  readonly #changed = new Condition();
  #link: Link | undefined;
  #position = 0;
  #openBytes = 0;
  #endPosition = 0;

  constructor(
    private readonly platform: Platform,
    private readonly file: { readonly node: Id; readonly version: Id },
    readonly stash: Stash,
    private readonly ports: RelayPorts,
  ) {}

  /** Goes on from where it was, and resolves when the upload has ended, `maxBytes` have come in all, or it has stopped. */
  async run(link: Link, maxBytes: number): Promise<void> {
    if (link !== this.#link) this.stop();
    this.#link = link;
    this.#endPosition = Math.max(this.#endPosition, maxBytes);
    this.#fill(link);
    while (this.#calls.size > 0) await this.#changed.changed();
  }

  stop(): void {
    this.#position = Math.min(this.#position, ...this.#calls.keys());
    for (const call of this.#calls.values()) call.cancel();
    this.#calls.clear();
    [this.#openBytes, this.#endPosition] = [0, 0];
    this.#changed.notify();
  }

  #fill(link: Link): void {
    const { partBytes, windowBytes } = this.#expansion.applyTo(link.pace("down"));
    while (this.#openBytes < windowBytes && this.#position < this.#endPosition) {
      const length = Math.min(partBytes, this.#endPosition - this.#position);
      if (!this.ports.fits(this.#openBytes + length)) return;
      void this.#ask(link, this.#position, length);
      this.#position += length;
      this.#openBytes += length;
    }
  }

  async #ask(link: Link, position: number, length: number): Promise<void> {
    const { workers, logger } = this.platform;
    const call = link.call("relay", { ...this.file, position, length }, "prefetch");
    const isWanted = (): boolean => this.#calls.get(position) === call;
    this.#calls.set(position, call);
    try {
      const reply = await call.reply;
      if (reply.isLast && isWanted()) this.#endPosition = 0;
      if (reply.data.length > 0) {
        const bytes = await unpackArrival(workers, { ...reply, offset: 0 }, length + MAX_CHUNK_BYTES, {
          data: async (_offset, chunks, data) => (isWanted() ? this.stash.add(chunks, data) : undefined),
        });
        this.#expansion.add(bytes, reply);
      }
      if (!isWanted()) return;
      this.#calls.delete(position);
      this.#openBytes -= length;
      this.ports.arrived();
      this.#fill(link);
      this.#changed.notify();
    } catch (error) {
      // An older server lacks the call. Any other cause is met again by the download.
      if (!isWanted()) return;
      logger.debug({ error: messageOf(error) }, "a relay failed");
      this.stop();
    }
  }
}
