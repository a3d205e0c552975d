import type { ClientStatus } from "../cachemgr/client.js";
import type { ClientMeasurements, ProgramWait, Work } from "../cachemgr/monitor.js";
import type { Level, PriorityTable } from "../protocol/priorities.js";
import type { ServerStatus } from "../server/status.js";

/** What one dashboard shows and does. It is made at the first request. */
export interface Site {
  state(): Promise<PageState>;
  /** In Prometheus's text format. */
  metrics(): Promise<string>;
  /** By name. Each takes the request's JSON, unchecked, and throws a `SetupError` or an `FsError` to refuse it. */
  readonly actions: ReadonlyMap<string, (request: unknown) => Promise<void>>;
}

/** Another page of the same `mfs try`. */
export interface Neighbour {
  readonly name: string;
  readonly link: string;
}

export interface Answer {
  readonly tone: "good" | "busy" | "warn" | "bad";
  readonly headline: string;
  readonly detail: string;
  /** From 0 to 1. */
  readonly progress?: number;
}

export interface Answers {
  readonly safe: Answer;
  readonly slow: Answer;
  readonly lid: Answer;
}

/** Rates are in bytes a second. */
export interface Flow {
  /** Null while the server does not answer. */
  readonly estimate: number | null;
  readonly levels: Readonly<Record<Level, number>>;
}

export function totalOf(flow: Flow | undefined): number {
  return Object.values(flow?.levels ?? {}).reduce((sum, rate) => sum + rate, 0);
}

/** The second or so that ended `agoMs` ago. */
export interface Moment {
  readonly agoMs: number;
  readonly up: Flow;
  readonly down: Flow;
}

export interface LinkSetting {
  readonly bytesPerSecond: number;
  readonly isCut: boolean;
}

export interface NamedWait extends ProgramWait {
  readonly program: string;
}

interface AnyState {
  readonly neighbours: readonly Neighbour[];
  /** When the page should ask again. */
  readonly refreshMs: number;
}

export interface MountState extends AnyState {
  readonly kind: "mount";
  readonly mountPoint: string;
  readonly isReadOnly: boolean;
  readonly answers: Answers;
  readonly status: ClientStatus;
  /** Of `status.conflicts`, which is cut short. */
  readonly conflictCount: number;
  readonly work: Omit<Work, "programs"> & { readonly programs: readonly NamedWait[] };
  readonly history: readonly Moment[];
  readonly priorities: PriorityTable;
  /** Lines for a configuration file, if the table differs from the one that was loaded. */
  readonly editedPriorities?: string;
  /** Only where the link is emulated and may be changed. */
  readonly emulatedLink?: LinkSetting;
  readonly measurements: ClientMeasurements;
}

export interface ServerState extends AnyState {
  readonly kind: "server";
  readonly status: ServerStatus;
}

/** All that a page is drawn from. */
export type PageState = MountState | ServerState;
