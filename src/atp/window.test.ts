import { expect, it } from "vitest";
import { Window } from "./window.js";

const PACKET_BYTES = 1280;
const TRIP_MS = 50;

/** The mean window in the last second of four, on a link that serves at `rates` in turn, for 30 ms each. */
function meanWindow(rates: number[], sinceUrgentMs: number): number {
  const window = new Window(PACKET_BYTES);
  let sum = 0;
  for (let nowMs = 0; nowMs < 4000; nowMs += 5) {
    const flightBytes = window.bytes;
    const roundTripMs = Math.max(TRIP_MS, flightBytes / rates[Math.floor(nowMs / 30) % rates.length]);
    const ownMs = roundTripMs - TRIP_MS;
    const sample = { flightBytes, ackedBytes: PACKET_BYTES, roundTripMs, ownMs, standingMs: ownMs, sinceUrgentMs };
    window.add({ ...sample, wakingMs: 0, usualBytesPerMs: 0 }, 5, TRIP_MS, nowMs);
    if (nowMs % TRIP_MS === 0) window.endRound();
    if (nowMs >= 3000) sum += window.bytes;
  }
  return sum / 200;
}

it("is smaller while urgent messages are about, but only if the link's rate swings", () => {
  expect(meanWindow([400, 200, 300], 0)).toBeLessThan(0.92 * meanWindow([400, 200, 300], 2000));
  expect(meanWindow([400, 200, 300], 0)).toBeGreaterThan(300 * TRIP_MS);
  expect(meanWindow([300], 0) / meanWindow([300], 2000)).toBeGreaterThan(0.99);
});
