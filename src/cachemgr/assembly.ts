import type { Platform } from "../platform/platform.js";
import type { Principal } from "../protocol/access.js";
import type { Id } from "../protocol/ids.js";
import { Administration } from "./admin/administration.js";
import { BackgroundFetcher } from "./ahead/background-fetcher.js";
import { CacheCatalog } from "./ahead/catalog.js";
import { GroupEditor } from "./ahead/groups.js";
import { Guessing } from "./ahead/guessing.js";
import { Pins } from "./ahead/pins.js";
import { CachedFileSystem } from "./cached-file-system.js";
import type { ClientOptions } from "./client.js";
import { Conflicts } from "./conflicts.js";
import { Backfills } from "./contents/backfills.js";
import { holdersOf } from "./contents/content-cache.js";
import { Cutter } from "./contents/cutter.js";
import { Downloads } from "./contents/downloads.js";
import { Relays } from "./contents/relays.js";
import { Space } from "./contents/space.js";
import { HandleLocks } from "./files/handle-locks.js";
import { LockNames } from "./files/lock-names.js";
import { Locks } from "./files/locks.js";
import { OpenFiles } from "./files/open-files.js";
import { Opener } from "./files/opener.js";
import { BulkReaders } from "./files/read-ahead.js";
import type { LocalCache } from "./local-cache.js";
import { AttributeEditor } from "./names/attribute-editor.js";
import { Ceilings } from "./names/ceilings.js";
import { KeptListings } from "./names/kept-listings.js";
import { LastLookups } from "./names/last-lookups.js";
import { Lister } from "./names/lister.js";
import { NameLoans } from "./names/name-loans.js";
import { NameTurns } from "./names/name-turns.js";
import { Namespace } from "./names/namespace.js";
import { Refresher } from "./names/refresher.js";
import { Resolver } from "./names/resolver.js";
import { Rights } from "./names/rights.js";
import { Stats } from "./names/stats.js";
import { Observers } from "./observers.js";
import { Quotas } from "./quotas.js";
import type { Sessions } from "./session/sessions.js";
import type { Settings } from "./settings.js";
import { Sharing } from "./sharing.js";
import type { KnownStanding } from "./standing.js";
import { Completion } from "./writeback/completion.js";
import { Originals } from "./writeback/originals.js";
import { Outcomes } from "./writeback/outcomes.js";
import { Replacements } from "./writeback/replacements.js";
import { Writeback } from "./writeback/writeback.js";

export interface Assembly {
  readonly fs: CachedFileSystem;
  readonly observers: Observers;
  readonly refresher: Refresher;
  readonly resolver: Resolver;
  readonly writeback: Writeback;
  readonly downloads: Downloads;
  readonly relays: Relays;
  readonly backfills: Backfills;
  readonly space: Space;
  readonly files: OpenFiles;
  readonly locks: Locks;
  readonly nameLoans: NameLoans;
  readonly opener: Opener;
  readonly sharing: Sharing;
  readonly conflicts: Conflicts;
  readonly guessing: Guessing;
  readonly pins: Pins;
  readonly groups: GroupEditor;
  readonly quotas: Quotas;
  readonly admin: Administration;
}

export interface Surroundings {
  readonly platform: Platform;
  readonly options: ClientOptions;
  readonly sessions: Sessions;
  settings(): Settings;
  readonly device: number;
  readonly standing: KnownStanding;
}

/** Builds the cache manager's parts. Each takes, by name, those before it that it needs. */
export function assemble(local: LocalCache, surroundings: Surroundings): Assembly {
  const { platform, options, sessions, settings, device, standing } = surroundings;
  const { store, ids, index, cache, log, metadata, view, recorder, drafts } = local;
  const { clock } = platform;
  const observers = new Observers();
  const base = {
    platform,
    clock,
    sessions,
    settings,
    observers,
    store,
    ids,
    index,
    cache,
    log,
    metadata,
    view,
    recorder,
    drafts,
    originals: new Originals(cache, index),
    replacements: new Replacements(log, metadata, view),
  };
  log.order.cacheBytes = (): number => settings().cacheBytes;
  const isPrivate = (id: Id): boolean => sharing.isPrivate(id);

  const refresher: Refresher = new Refresher(clock, sessions, metadata, log, {
    conflictsChanged: (volume) => conflicts.changed(volume),
    // It takes the place of the callback that would have said that the names have settled.
    glance: (directory) => resolver.glance(directory).then(() => guessing.changed([directory])),
  });
  const nameTurns = new NameTurns(clock);
  const outcomes = new Outcomes(metadata, log, view, cache, refresher, nameTurns);
  const writeback: Writeback = new Writeback({
    ...base,
    starvation: local.starvation,
    outcomes,
    filled: (contents, start, end) => backfills.fetch(contents, start, end),
    freeBytesIn: (volume) => quotas.freeBytes(volume),
    needed: (volume) => sessions.at(volume).wake(),
    retired: (volume, usage) => {
      quotas.heard(volume, usage);
      space.fits(0);
    },
    surprised: (what) => {
      locks.followMerges(what.nodes);
      void observers.invalidate(what);
    },
  });
  const listings = new KeptListings(view);
  const resolver: Resolver = new Resolver(
    clock,
    sessions,
    metadata,
    log,
    view,
    listings,
    refresher,
    writeback,
    (...miss) => guessing.duringMiss(...miss),
  );
  const completion: Completion = new Completion({ ...base, writeback, freeSpace: () => space.recover() });
  const space: Space = new Space(platform, options.cacheDirectory, store, cache, {
    limitBytes: () => settings().cacheBytes,
    keeps: (cached) => pins.keeps(cached),
    shed: () => relays.dropAll(),
    drain: (caller) => completion.drainSome(caller),
  });
  const relays: Relays = new Relays({ ...base, space });
  const downloads = new Downloads({
    ...base,
    space,
    relays,
    olderVersion: (node) => metadata.get(node)?.held,
    lookAgain: (node, traffic) => refresher.validate([node], traffic, true),
    isSuperseded: (older) => holdersOf(older).every((node) => !files.mayNeed(node, older.version)),
    completed: ({ node, version }) => metadata.hold(node, version),
  });
  const fetcher = new BackgroundFetcher({ ...base, downloads, space });
  const cutter = new Cutter(platform.workers, cache);
  const backfills: Backfills = new Backfills({ ...base, space, directory: options.cacheDirectory });
  const { headStarts } = writeback;
  const files: OpenFiles = new OpenFiles({
    ...base,
    downloads,
    backfills,
    space,
    fetcher,
    cutter,
    headStarts,
    bulkReaders: new BulkReaders(),
  });
  const stats = new Stats(platform.clock, sessions, resolver, files, options);
  const principal = (): Principal => standing.principal;
  const ceilings = new Ceilings({ ...base, principal });
  const rights = new Rights({ ...base, resolver, ceilings, device, principal });
  const quotas: Quotas = new Quotas({ ...base, files, drained: (entries) => writeback.drained(entries) });
  const core = { ...base, refresher, resolver, writeback, completion, downloads, relays, files, stats, rights, quotas };

  const ahead = { ...core, space, catalog: new CacheCatalog(core), fetcher };
  const guessing: Guessing = new Guessing(ahead);
  const pins: Pins = new Pins(ahead);
  const groups = new GroupEditor(core);

  const opener = new Opener(core);
  const locks: Locks = new Locks({ ...core, isPrivate });
  const editor = new AttributeEditor({ ...core, opener });
  const isContested = (id: Id): boolean => !isPrivate(id);
  const lockNames = new LockNames({ ...core, locks, isContested });
  const nameLoans = new NameLoans({ ...core, isContested });
  const duringWait = (wait: Promise<void>): Promise<void> => guessing.duringWait(wait);
  const [lister, lastLookups] = [new Lister({ ...core, ceilings, listings }), new LastLookups(clock)];
  const namespace = new Namespace({
    ...core,
    opener,
    nameLoans,
    nameTurns,
    lister,
    lastLookups,
    isContested,
    duringWait,
  });
  const sharing: Sharing = new Sharing({ ...core, locks, nameLoans, pins, guessing, ceilings });
  const conflicts: Conflicts = new Conflicts({ ...core, namespace });
  const observed = (): Promise<void> => observers.settled();
  const handleLocks = new HandleLocks({ ...core, opener, locks, lockNames, observed });
  const fs = new CachedFileSystem({ ...core, opener, handleLocks, editor, namespace, lastLookups, guessing, pins });
  return {
    fs,
    observers,
    refresher,
    resolver,
    writeback,
    downloads,
    relays,
    backfills,
    space,
    files,
    locks,
    nameLoans,
    opener,
    sharing,
    conflicts,
    guessing,
    pins,
    groups,
    quotas,
    admin: new Administration({ ...core, namespace, standing, invitation: options.invitation }),
  };
}
