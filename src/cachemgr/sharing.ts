import type { Handlers } from "../atp/index.js";
import type { Clock } from "../platform/clock.js";
import { isDirectory } from "../protocol/attributes.js";
import { type Mark, UNTIL_CLEARED } from "../protocol/grants.js";
import { type Id, isReadOnly, NONE } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import type { ClientService } from "../protocol/services.js";
import type { Guessing } from "./ahead/guessing.js";
import type { Pins } from "./ahead/pins.js";
import type { Locks } from "./files/locks.js";
import type { OpenFiles } from "./files/open-files.js";
import { type Entry, isStore, nodeOf } from "./log/entry.js";
import type { Log } from "./log/log.js";
import type { Recorder } from "./log/recorder.js";
import type { Ceilings } from "./names/ceilings.js";
import type { Metadata } from "./names/metadata.js";
import type { NameLoans } from "./names/name-loans.js";
import type { View } from "./names/view.js";
import type { Observers } from "./observers.js";
import type { Quotas } from "./quotas.js";
import type { Link } from "./session/link.js";
import type { Sessions } from "./session/sessions.js";
import type { Settings } from "./settings.js";
import type { Writeback } from "./writeback/writeback.js";

const PULL_RUN_MS = 5000;
const SMALL_STORE_BYTES = 128 * 1024;
const MAX_AHEAD_BYTES = 16 * 1024 * 1024;

export interface SharingParts {
  readonly clock: Clock;
  readonly sessions: Sessions;
  readonly log: Log;
  readonly recorder: Recorder;
  readonly metadata: Metadata;
  readonly view: View;
  readonly files: OpenFiles;
  readonly locks: Locks;
  readonly nameLoans: NameLoans;
  readonly writeback: Writeback;
  readonly observers: Observers;
  readonly pins: Pins;
  readonly guessing: Guessing;
  readonly quotas: Quotas;
  readonly ceilings: Ceilings;
  settings(): Settings;
}

/** The writer's and the reader's part in keeping colleagues up to date: what to announce, and how to answer the server. */
export class Sharing {
  #lastPullMs = Number.NEGATIVE_INFINITY;
  #aheadBytes = 0;

  constructor(private readonly parts: SharingParts) {}

  /** Tells a new session of all that programs did without it. */
  async began(link: Link): Promise<void> {
    const { log, locks, view } = this.parts;
    for (const entry of log.ofVolume(link.volume)) entry.exposed ||= entry.maybeSent;
    // Others wait for the catching up, and must find this client's locks in place after it.
    const { held, confirmed } = locks.reclaim(link);
    link.invalidator.catchUp(
      log.touched().filter((id) => view.volumeOf(id) === link.volume),
      held,
    );
    await confirmed;
  }

  /** Whether the server will ask this client before it shows a node to another. */
  isPrivate(id: Id): boolean {
    const { log, sessions, view } = this.parts;
    const { volume, promises } = sessions.of(id);
    if (promises.isSole(id) || isReadOnly(volume)) return true;
    return view.isLocal(id) && !log.get(id)?.exposed && !promises.isShared(id);
  }

  markOf(id: Id): Mark | undefined {
    const { files, view, log, recorder, settings } = this.parts;
    if (settings().invalidation === "none") return undefined;
    const own = firstComing(log.ofNode(id));
    const [first, second] = [...own, ...firstComing(log.ofDirectory(id)?.entries ?? [])];
    const isClosing = files.isClosing(id);
    if (!first) return isClosing ? { node: id, upTo: UNTIL_CLEARED } : undefined;
    const upTo = second || isClosing ? UNTIL_CLEARED : first.id;
    const node = view.node(id);
    const store = log.lastStoreOf(id, node?.version);
    if (!node || !store || store.refusal) {
      const namesOnly = own.length === 0 || log.ofNode(id).every(isImplied);
      const latest = node?.links ? undefined : recorder.losses.givenUp(id);
      return { node: id, upTo, ...(namesOnly && { namesOnly }), ...(latest && { latest }) };
    }
    const { version, size, mtimeNs, ctimeNs } = node;
    const latest = { version, size, mtimeNs, ctimeNs };
    return !isClosing && log.ofNode(id).every((entry) => entry.refusal || isStore(entry))
      ? { node: id, upTo: version, unsent: latest }
      : { node: id, upTo, latest };
  }

  handlers(link: Link): Handlers<ClientService> {
    const { files, locks, log, writeback, settings } = this.parts;
    return {
      callback: async ({ serial, nodes }) => {
        link.promises.callback(serial, nodes);
        this.parts.guessing.changed(nodes);
        for (const id of nodes.filter((id) => log.mentions(id))) {
          log.noteNews(id);
          link.invalidator.changed(id);
        }
        await this.#withdraw(nodes);
        return {};
      },

      usage: (usage) => {
        this.parts.quotas.heard(link.volume, usage);
        writeback.retry();
        return {};
      },

      restricted: () => this.parts.ceilings.doubt(link).then(() => ({})),

      returnLocks: ({ node }) => {
        void locks.tell(node);
        return {};
      },

      askNames: ({ places }) => ({
        areTaken: places.map((place) => this.parts.nameLoans.yield(place)),
        invalidations: link.invalidator.flush(),
      }),

      recall: ({ serial, nodes }) => {
        link.promises.recall(serial, nodes);
        const invalidations = link.invalidator.flush();
        const reply = { invalidations, marks: link.invalidator.report(nodes), locks: locks.handOver(nodes) };
        const unused = nodes.filter((id) => this.#isUnused(id));
        if (unused.length === 0) return reply;
        for (const id of unused) link.promises.forget(id);
        return this.#withdraw(unused).then(() => ({ ...reply, unused }));
      },

      pull: async ({ nodes, contents, name }) => {
        link.meter.pulled();
        await files.released(nodes);
        const wanted = (): Entry[] =>
          nodes.flatMap((id) => this.#concerning(id, name)).filter((entry) => contents || !isStore(entry));
        if (settings().invalidation !== "none") {
          writeback.pull(wanted());
          if (contents) this.#runAhead(link);
          await link.meter.whilePulled(nodes, this.parts.clock.nowMs(), writeback.drained(wanted));
        }
        const invalidations = link.invalidator.flush();
        return { invalidations, marks: link.invalidator.report(nodes) };
      },
    };
  }

  /** The entries that decide what a node shows, or one `name` in it. */
  #concerning(id: Id, name: Name | undefined): readonly Entry[] {
    const { log } = this.parts;
    const entries = name === undefined ? log.touching(id) : [...log.ofNode(id), ...log.ofName(id, name)];
    const bequest = log.order.bequestTo(name === undefined ? id : (log.nodeAt(id, name) ?? NONE));
    return bequest ? [...entries, bequest] : entries;
  }

  /** A guess must not keep a colleague from having a node to itself. */
  #isUnused(id: Id): boolean {
    const { metadata, log, files } = this.parts;
    return metadata.isUnused(metadata.get(id)?.node) && !log.mentions(id) && files.of(id).length === 0;
  }

  /** Tells those who relied on promises that have ended. */
  #withdraw(nodes: readonly Id[]): Promise<void> {
    const { pins, view, observers } = this.parts;
    pins.changed(nodes);
    return observers.invalidate({ nodes, directories: nodes.filter((id) => isDirectory(view.node(id)?.mode ?? 0)) });
  }

  /** A colleague who pulls one file after another will want the other small ones that they have looked at. */
  #runAhead(link: Link): void {
    const { clock, log, writeback } = this.parts;
    const isInRun = clock.nowMs() - this.#lastPullMs < PULL_RUN_MS;
    this.#lastPullMs = clock.nowMs();
    this.#aheadBytes = isInRun ? Math.min(MAX_AHEAD_BYTES, Math.max(SMALL_STORE_BYTES, 4 * this.#aheadBytes)) : 0;
    const ahead: Entry[] = [];
    let bytesLeft = this.#aheadBytes;
    for (const entry of log.entries()) {
      if (bytesLeft <= 0) break;
      const size = entry.contents?.size ?? Number.POSITIVE_INFINITY;
      if (entry.urgent || size > SMALL_STORE_BYTES || !link.promises.isShared(nodeOf(entry.record.update))) continue;
      ahead.push(entry);
      bytesLeft -= size;
    }
    writeback.hurry(ahead);
  }
}

function isImplied({ record: { update } }: Entry): boolean {
  return update.kind === "setattr" && update.isImplied === true;
}

/** For a mark, two updates say as much as all. A refused one is not coming soon, and must not keep readers asking for it. */
function firstComing(entries: Iterable<Entry>): Entry[] {
  const coming: Entry[] = [];
  for (const entry of entries) if (!entry.refusal && coming.push(entry) > 1) break;
  return coming;
}
