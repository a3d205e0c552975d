import { MAX_CHUNK_BYTES } from "../../chunks/index.js";
import type { Platform } from "../../platform/platform.js";
import { messageOf } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Link } from "../session/link.js";
import { Urgency } from "../session/urgency.js";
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
  readonly #calls = new Map<number, Urgency>();
  readonly #expansion = new Expansion();
  readonly #changed = new Condition();
  #link: Link | undefined;
  #position = 0;
  #openBytes = 0;
  #endPosition = 0;
  /** How far into the file it has come. */
  #offset = 0;
  #isAwaited = false;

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

  /** Whether a chunk that it has not brought is likely to be in one of the replies that are still due. */
  isBringing(offset: number): boolean {
    return this.#calls.size > 0 && offset >= this.#offset - this.#openBytes && offset < this.#offset + this.#openBytes;
  }

  /** Asks for no more, and resolves once `isDone` or all that it has asked for has come. */
  async finish(traffic: Traffic, isDone: () => boolean): Promise<void> {
    [this.#isAwaited, this.#endPosition] = [true, 0];
    for (const call of this.#calls.values()) call.raise(this.#link, traffic);
    while (this.#calls.size > 0 && !isDone()) await this.#changed.changed();
  }

  /** A download is asking for other parts, which this might bring too. */
  giveWay(): void {
    if (!this.#isAwaited) this.stop();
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
    const call = new Urgency("prefetch");
    const isWanted = (): boolean => this.#calls.get(position) === call;
    this.#calls.set(position, call);
    try {
      const reply = await call.follow(link.call("relay", { ...this.file, position, length }, call.traffic));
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
      this.#offset = Math.max(this.#offset, reply.end);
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
