/**
 * A reader gets a colleague's save while it is still being uploaded, so the two transfers overlap. What comes is only stashed. The
 * download that follows the commit finds it there by its hashes, so nothing that a program reads relies on a relay.
 */
import type { ChunkRef } from "../../chunks/index.js";
import type { Timer } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_INLINE_BYTES } from "../../protocol/limits.js";
import type { Sessions } from "../session/sessions.js";
import type { Settings } from "../settings.js";
import { ignore, interruptible } from "../waiting.js";
import type { PlacedChunk } from "./chunk-lists.js";
import type { ContentCache } from "./content-cache.js";
import { Relay } from "./relay.js";
import type { Space } from "./space.js";
import { Stash } from "./stash.js";

const MAX_RELAYS = 8;
/** A relay that has brought nothing for this long, and whose stash has not been read, is dropped. */
const IDLE_MS = 2 * 60_000;

export interface RelaysParts {
  readonly platform: Platform;
  readonly sessions: Sessions;
  readonly cache: ContentCache;
  readonly space: Space;
  settings(): Settings;
}

interface Followed {
  readonly relay: Relay;
  followers: number;
  /** A program has waited for it. */
  isAwaited: boolean;
  usedAtMs: number;
  timer: Timer;
}

export class Relays {
  /** By version, the oldest first. */
  readonly #followed = new Map<Id, Followed>();
  #closed = false;

  constructor(private readonly parts: RelaysParts) {}

  /**
   * Relays a file's unsent version, if it has one: for a program that waits, or up to `guessBytes` on a guess. Resolves when that has
   * ended. It stops early once the signals of all who follow it have aborted.
   */
  async follow(node: Id, signal: AbortSignal | undefined, guessBytes?: number): Promise<void> {
    const { sessions, settings } = this.parts;
    const { link, promises } = sessions.of(node);
    const unsent = promises.unsent(node);
    const { prefetch, deltas } = settings();
    if (this.#closed || prefetch !== "learned" || !deltas || !unsent || unsent.size <= MAX_INLINE_BYTES) return;
    // On a fast link, the copy out of the stash would take as long as the download.
    if (!link || link.pace("down").isFast) return;
    const isAwaited = guessBytes === undefined;
    const followed = this.#followed.get(unsent.version) ?? this.#begin(node, unsent.version, isAwaited);
    if (!followed) return;
    followed.isAwaited ||= isAwaited;
    followed.followers++;
    await interruptible(followed.relay.run(link, Math.min(unsent.size, guessBytes ?? unsent.size)), { signal }).catch(
      ignore,
    );
    if (--followed.followers > 0) return;
    if (followed.relay.stash.bytes > 0) followed.relay.stop();
    else if (this.#followed.get(unsent.version) === followed) this.drop(unsent.version);
  }

  of(version: Id): Relay | undefined {
    return this.#followed.get(version)?.relay;
  }

  /** Whether a chunk of a version has come, or is likely to. */
  covers(version: Id, chunk: PlacedChunk): boolean {
    return this.#holderOf(chunk) !== undefined || this.of(version)?.isBringing(chunk.offset) === true;
  }

  /** Its verified contents. Any relay may have them, since a save refers to what was sent of the one that it replaced. */
  read(chunk: ChunkRef): Buffer | undefined {
    const holder = this.#holderOf(chunk);
    if (holder) holder.usedAtMs = this.parts.platform.clock.nowMs();
    return holder?.relay.stash.read(chunk);
  }

  drop(version: Id): void {
    const followed = this.#followed.get(version);
    if (!followed) return;
    this.#followed.delete(version);
    followed.timer.cancel();
    followed.relay.stop();
    followed.relay.stash.release();
  }

  dropAll(): void {
    for (const version of this.#followed.keys()) this.drop(version);
  }

  close(): void {
    this.#closed = true;
    this.dropAll();
  }

  #holderOf(chunk: ChunkRef): Followed | undefined {
    for (const followed of this.#followed.values()) if (followed.relay.stash.has(chunk)) return followed;
    return undefined;
  }

  /** Guesses come in the order of their uploads, so a further one displaces none. */
  #begin(node: Id, version: Id, isAwaited: boolean): Followed | undefined {
    const { platform, cache } = this.parts;
    if (this.#followed.size >= MAX_RELAYS) {
      if (!isAwaited) return undefined;
      const all = [...this.#followed];
      const [oldest] = all.findLast(([, other]) => !other.isAwaited) ?? (all[0] as [Id, Followed]);
      this.drop(oldest);
    }
    const relay = new Relay(platform, { node, version }, new Stash(cache), {
      fits: (bytes) => this.#fits(bytes),
      arrived: () => {
        followed.usedAtMs = platform.clock.nowMs();
      },
    });
    const expire = (): void => {
      const leftMs = followed.usedAtMs + IDLE_MS - platform.clock.nowMs();
      if (leftMs > 0) followed.timer = platform.clock.after(Math.max(1, leftMs), expire);
      else this.drop(version);
    };
    const timer = platform.clock.after(IDLE_MS, expire);
    const followed: Followed = { relay, followers: 0, isAwaited, usedAtMs: platform.clock.nowMs(), timer };
    this.#followed.set(version, followed);
    return followed;
  }

  #fits(bytes: number): boolean {
    const { space, settings } = this.parts;
    let stashedBytes = 0;
    for (const { relay } of this.#followed.values()) stashedBytes += relay.stash.bytes;
    return stashedBytes + bytes <= Math.min(settings().prefetchBudgetBytes, space.leadBytes) && space.fits(bytes, true);
  }
}
