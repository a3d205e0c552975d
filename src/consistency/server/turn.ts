/**
 * A program that tries again after a refusal can lose for ever to a colleague who is nearer the server, and takes the lock or
 * the name anew within each round trip. So whoever has been passed over gets a turn, during which the winner does not take it again.
 */
import { MAX_TURN_MS } from "../../protocol/limits.js";
import type { Session } from "./session.js";

/** Time for a program's pause, and for the calls with which it gives up and begins again. */
const PAUSE_MS = 200;
const ROUND_TRIPS = 5;

export function turnMsOf({ roundTripMs }: Session): number {
  return Math.min(MAX_TURN_MS, Math.ceil(PAUSE_MS + ROUND_TRIPS * roundTripMs));
}
