/** Linux's `sockaddr_in` and `sockaddr_in6`. */
import { networkInterfaces } from "node:os";
import koffi from "koffi";
import type { Address } from "../network.js";

export const AF_INET = 2;
export const AF_INET6 = 10;
export const SOCKET_ADDRESS_BYTES = 28;
const MAX_TEXT_BYTES = 46;
const IPV4_IN_IPV6 = "::ffff:";

const libc = koffi.load(null);
const toBinary: (family: number, text: string, into: Buffer) => number = libc.func("int inet_pton(int, str, void *)");
const toText: (family: number, from: Buffer, into: Buffer, room: number) => string = libc.func(
  "str inet_ntop(int, void *, void *, uint32_t)",
);

/** An IPv4 peer of an IPv6 socket goes by its IPv4 address. */
export function plainHost(host: string): string {
  return host.startsWith(IPV4_IN_IPV6) && host.includes(".") ? host.slice(IPV4_IN_IPV6.length) : host;
}

export function hostFor(isIpv6: boolean, host: string): string {
  return isIpv6 && !host.includes(":") ? IPV4_IN_IPV6 + host : host;
}

/** False if a socket of that family cannot reach the address. */
export function writeSocketAddress(into: Buffer, family: number, { host, port }: Address): boolean {
  if (!(port >= 0 && port <= 0xffff)) return false;
  const [numeric = "", zone] = hostFor(family === AF_INET6, host).split("%");
  into.fill(0);
  into.writeUInt16LE(family, 0);
  into.writeUInt16BE(port, 2);
  if (zone)
    into.writeUInt32LE(Number(zone) || (networkInterfaces()[zone]?.find((one) => one.scopeid)?.scopeid ?? 0), 24);
  return toBinary(family, numeric, into.subarray(family === AF_INET ? 4 : 8)) === 1;
}

export function readSocketAddress(from: Buffer): Address {
  const family = from.readUInt16LE(0);
  const host = toText(family, from.subarray(family === AF_INET ? 4 : 8), Buffer.alloc(MAX_TEXT_BYTES), MAX_TEXT_BYTES);
  const zone = family === AF_INET6 ? from.readUInt32LE(24) : 0;
  return { host: zone ? `${host}%${zone}` : plainHost(host), port: from.readUInt16BE(2) };
}
