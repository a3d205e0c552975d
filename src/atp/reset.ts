/**
 * Stateless reset. Each side gives the other, inside the handshake, a token made from its static key and its connection
 * identifier. It can make the token again when it has forgotten the connection, even after a restart, and nobody else can.
 */
import type { Address } from "../platform/network.js";
import { digestOf, type KeyPair } from "./keys.js";
import { FORMAT_VERSION } from "./limits.js";
import { connectionIdOf, PacketType, PREFIX_BYTES, prefixOf } from "./packet.js";

export const TOKEN_BYTES = 16;

export function resetTokenOf(keys: KeyPair, id: number): Buffer {
  return digestOf(Buffer.concat([Buffer.from("ATP reset"), prefixOf(PacketType.reset, id)]), keys.secretKey);
}

/** `id` is the one that the sender of the reset had chosen. */
export function resetPacketOf(id: number, token: Buffer): Buffer {
  return Buffer.concat([prefixOf(PacketType.reset, id), token]);
}

export function encodeTicket(id: number, { host, port }: Address): Buffer {
  return Buffer.concat([prefixOf(FORMAT_VERSION, id), Buffer.from([port & 255, port >> 8]), Buffer.from(host)]);
}

export function decodeTicket(ticket: Buffer): { id: number; to: Address } | undefined {
  if (ticket.length <= PREFIX_BYTES + 2 || ticket[0] !== FORMAT_VERSION) return undefined;
  const to = { host: ticket.toString("utf8", PREFIX_BYTES + 2), port: ticket.readUInt16LE(PREFIX_BYTES) };
  return { id: connectionIdOf(ticket), to };
}
