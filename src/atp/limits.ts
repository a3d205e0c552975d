import type { SendPolicy } from "./rpc-types.js";

/** The version of ATP's own packets and frames. */
export const FORMAT_VERSION = 1;

/** What is left of a 1,280-byte path after IPv6 and UDP headers. */
export const MAX_DATAGRAM_BYTES = 1232;
/** What IPv4 and UDP add to a datagram. Rates count it, since the link does. */
export const DATAGRAM_OVERHEAD_BYTES = 28;
export const FULL_PACKET_BYTES = MAX_DATAGRAM_BYTES + DATAGRAM_OVERHEAD_BYTES;
/** The most datagrams in one packet. Together they stay under the 64 KB that the kernel sends in one call. */
export const MAX_TRAIN_CARS = 52;

export const PRIORITIES = 16;
export const DEFAULT_MAX_MESSAGE_BYTES = 16 * 1024 * 1024;
export const MAX_HANDSHAKE_PAYLOAD_BYTES = 768;
/** A message up to this size passes longer ones of its priority, and has flow-control room that they cannot take. */
export const SHORT_MESSAGE_BYTES = 24 * 1024;
/** The longest that an acknowledgement waits for a packet to ride on. */
export const MAX_ACK_DELAY_MS = 20;
/** Two hosts' clocks run apart by up to this much, so an old minimum of delay is allowed to creep upwards. */
export const CLOCK_DRIFT = 1e-4;
/** A packet this small adds next to no delay of its own. */
export const SMALL_PACKET_BYTES = 256;

export const DEFAULT_POLICY: SendPolicy = { minimumShares: [], sendPeriodMs: 50, shortFirst: true };

export function checkPriority(priority: number): void {
  if (!Number.isInteger(priority) || priority < 0 || priority >= PRIORITIES) {
    throw new RangeError(`priority ${priority} is not a whole number from 0 to ${PRIORITIES - 1}`);
  }
}

export function checkPolicy(policy: SendPolicy): void {
  if (!(policy.sendPeriodMs > 0 && Number.isFinite(policy.sendPeriodMs))) {
    throw new RangeError("the send period must be above zero");
  }
  if (policy.minimumShares.length > PRIORITIES || !policy.minimumShares.every((share) => share >= 0 && share <= 1)) {
    throw new RangeError(`give at most ${PRIORITIES} minimum shares, each from 0 to 1`);
  }
}
