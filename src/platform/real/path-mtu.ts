import { isIPv6 } from "node:net";
import koffi from "koffi";
import type { Address } from "../network.js";
import { AF_INET, AF_INET6, SOCKET_ADDRESS_BYTES, writeSocketAddress } from "./socket-address.js";

const DATAGRAMS = 2 | 0o2000000;
const [IPPROTO_IP, IP_MTU] = [0, 14];
const [IPPROTO_IPV6, IPV6_MTU] = [41, 24];

const libc = koffi.load(null);
const system: Record<"socket" | "connect" | "get" | "close", (...all: unknown[]) => number> = {
  socket: libc.func("int socket(int, int, int)"),
  connect: libc.func("int connect(int, void *, uint32_t)"),
  get: libc.func("int getsockopt(int, int, int, void *, void *)"),
  close: libc.func("int close(int)"),
};

/** The MTU of the kernel's route to an address, lowered by what routers have said of datagrams sent there. Sends nothing. */
export function knownPathMtu(to: Address): number | undefined {
  const [family, level, option] = isIPv6(to.host) ? [AF_INET6, IPPROTO_IPV6, IPV6_MTU] : [AF_INET, IPPROTO_IP, IP_MTU];
  const name = Buffer.alloc(SOCKET_ADDRESS_BYTES);
  const fd = writeSocketAddress(name, family, to) ? system.socket(family, DATAGRAMS, 0) : -1;
  if (fd < 0) return undefined;
  const mtu = new Int32Array(1);
  const isKnown =
    system.connect(fd, name, name.length) === 0 && system.get(fd, level, option, mtu, Uint32Array.of(4)) === 0;
  system.close(fd);
  return isKnown ? mtu[0] : undefined;
}
