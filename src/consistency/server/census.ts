import type { Consistency } from "./consistency.js";
import type { Session } from "./session.js";
import { promiseOf } from "./use-table.js";

/** What one device holds. */
export interface Holdings {
  solePromises: number;
  sharedPromises: number;
  /** Nodes for which it is known to have unsent updates. */
  dirtyNodes: number;
  lockedFiles: number;
}

/** One device's calls are held up by another, for its unsent updates or for a lock. Both are given by name. */
export interface DeviceWait {
  readonly waiter: string;
  readonly holder: string;
  readonly what: "updates" | "lock";
}

export interface Census {
  /** By device. */
  readonly holdings: ReadonlyMap<number, Readonly<Holdings>>;
  readonly waits: readonly DeviceWait[];
}

export const NO_HOLDINGS: Readonly<Holdings> = { solePromises: 0, sharedPromises: 0, dirtyNodes: 0, lockedFiles: 0 };

/** Visits every promise, so it is for reports only. */
export function takeCensus(tables: Iterable<Consistency>, devices: readonly number[]): Census {
  const holdings = new Map(devices.map((device) => [device, { ...NO_HOLDINGS }]));
  const waits = new Map<string, DeviceWait>();
  const note = (waiter: Session, holder: Session, what: DeviceWait["what"]): void => {
    const wait = { waiter: waiter.deviceName, holder: holder.deviceName, what };
    waits.set(`${waiter.device} ${holder.device} ${what}`, wait);
  };
  for (const consistency of tables) {
    const { promises, marks, locks } = consistency;
    promises.uses.forEach((use) => {
      const kind = promiseOf(use);
      const held = kind && holdings.get(use.session.device);
      if (held) held[kind === "sole" ? "solePromises" : "sharedPromises"]++;
    });
    for (const [device, held] of holdings) {
      held.dirtyNodes += marks.countOf(device);
      const session = consistency.sessionOf(device);
      if (!session) continue;
      held.lockedFiles += locks.countOf(session);
      for (const others of session.awaited) for (const other of others.keys()) note(session, other, "updates");
    }
    for (const [waiter, holder] of locks.contests()) note(waiter, holder, "lock");
  }
  return { holdings, waits: [...waits.values()] };
}
