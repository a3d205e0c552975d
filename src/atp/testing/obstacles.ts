/** What a path can do to datagrams, apart from queueing them at a bottleneck. */
import type { Clock } from "../../platform/clock.js";
import type { Random } from "../../platform/random.js";
import { DATAGRAM_OVERHEAD_BYTES } from "../limits.js";

/** Calls `pass` when the datagram goes on, or never. */
export type Obstacle = (datagram: Buffer, pass: () => void) => void;

/** Holds datagrams from when the first comes until `waitMs` later, and then passes them all. */
function gate(clock: Clock, waitMs: () => number): Obstacle {
  const held: (() => void)[] = [];
  const open = (): void => {
    for (const pass of held.splice(0)) pass();
  };
  return (_datagram, pass) => {
    if (held.push(pass) === 1) clock.after(waitMs(), open);
  };
}

/** A token bucket: it drops what exceeds the rate, and delays nothing. */
export function policer(clock: Clock, bytesPerSecond: number, burstBytes: number): Obstacle {
  let tokenBytes = burstBytes;
  let lastMs = clock.nowMs();
  return (datagram, pass) => {
    const bytes = datagram.length + DATAGRAM_OVERHEAD_BYTES;
    tokenBytes = Math.min(burstBytes, tokenBytes + ((clock.nowMs() - lastMs) * bytesPerSecond) / 1000);
    lastMs = clock.nowMs();
    if (tokenBytes < bytes) return;
    tokenBytes -= bytes;
    pass();
  };
}

/** A radio that sleeps, and wakes by a schedule. */
export function sleepingRadio(clock: Clock, periodMs: number): Obstacle {
  return gate(clock, () => periodMs - (clock.nowMs() % periodMs));
}

/** A radio that gets the air after a random wait. */
export function contendingRadio(clock: Clock, random: Random, meanWaitMs: number): Obstacle {
  return gate(clock, () => -meanWaitMs * Math.log(1 - random.fraction()));
}
