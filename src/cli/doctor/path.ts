/** The checks of the way to one server. None of them sends a token, so none uses up an invitation. */
import { isIPv6 } from "node:net";
import { ConnectError, decode, MAX_DATAGRAM_BYTES, openEndpoint } from "../../library/atp.js";
import type { Address } from "../../platform/network.js";
import { RealNetwork } from "../../platform/real/network.js";
import { knownPathMtu } from "../../platform/real/path-mtu.js";
import { codeOf } from "../../protocol/errors.js";
import { refusalSchema } from "../../protocol/handshake.js";
import { formatHostPort } from "../../protocol/invitation.js";
import { PROTOCOL_VERSION } from "../../protocol/limits.js";
import type { Finding, Verdict } from "./finding.js";
import { type Echo, MIN_PROBE_BYTES, Prober } from "./prober.js";

const TRIES = 8;
const INTERVAL_MS = 500;
/** For each step of the search for the largest datagram that arrives. */
const SEARCH_TRIES = 4;
const MIN_SEARCH_INTERVAL_MS = 50;
const MAX_ADDRESSES = 8;

export interface Target extends Address {
  readonly name: string;
  /** Known from a URL, and not from a bare address. */
  readonly serverKey?: Buffer;
}

function hasArrived(echo: Echo | undefined): echo is { readonly roundTripMs: number } {
  return echo !== undefined && "roundTripMs" in echo;
}

function reachOf({ host, port }: Address, echo: Echo | undefined): Verdict {
  const where = formatHostPort(host, port);
  const failure = (found: string, advice: string): Verdict => ({ status: "failure", found, advice });
  const firewall = `let UDP port ${port} through the firewalls on the way`;
  if (hasArrived(echo)) return { status: "ok", found: `${where} answers in ${Math.ceil(echo.roundTripMs)} ms` };
  if (!echo)
    return failure(
      `no answer from ${where}`,
      `check that "mfs server" runs there, and ${firewall}; on a network that blocks UDP, use a VPN`,
    );
  if (echo.errorCode === "ECONNREFUSED")
    return failure(`${where} refuses UDP`, `start "mfs server" there and check its --listen, or ${firewall}`);
  if (echo.errorCode === "EPERM" || echo.errorCode === "EACCES")
    return failure(`datagrams to ${where} are forbidden (${echo.errorCode})`, firewall);
  return failure(`there is no way to ${where} (${echo.errorCode})`, "check the address, and your network or VPN");
}

async function checkMtu(prober: Prober, address: Address, roundTripMs: number): Promise<Verdict> {
  const headerBytes = isIPv6(address.host) ? 48 : 28;
  const needed = MAX_DATAGRAM_BYTES + headerBytes;
  const raise = `raise the MTU of the VPN or tunnel on the way to ${needed} or more`;
  if (hasArrived(await prober.probe(MAX_DATAGRAM_BYTES, TRIES, INTERVAL_MS))) {
    const mtu = knownPathMtu(address) ?? needed;
    if (mtu >= needed) return { status: "ok", found: `packets of ${needed} bytes, the largest of MFS, arrive` };
    const found = `the path's MTU is ${mtu}, so packets of ${needed} bytes go in fragments, which is slower`;
    return { status: "warning", found, advice: raise };
  }
  let [arrives, lost] = [MIN_PROBE_BYTES, MAX_DATAGRAM_BYTES];
  while (lost - arrives > 1) {
    const bytes = (arrives + lost) >> 1;
    if (hasArrived(await prober.probe(bytes, SEARCH_TRIES, MIN_SEARCH_INTERVAL_MS + roundTripMs))) arrives = bytes;
    else lost = bytes;
  }
  const mtu = arrives + headerBytes;
  return {
    status: "failure",
    found: `packets of ${mtu} bytes arrive, and the ${needed} that MFS sends do not`,
    advice: `${raise}, or give both ends a route with "mtu ${mtu}" so that they fragment`,
  };
}

/** A handshake that offers nothing is refused, under the server's key and with its version. */
async function checkIdentity(address: Address, serverKey: Buffer): Promise<Verdict> {
  const { endpoint } = await openEndpoint({ host: isIPv6(address.host) ? "::" : "0.0.0.0" });
  const outcome = await endpoint
    .connect(address, serverKey, Buffer.alloc(0), { timeoutMs: TRIES * INTERVAL_MS })
    .catch((error: unknown) => error)
    .finally(() => endpoint.close());
  if (codeOf(outcome) === "ETIMEDOUT")
    return { status: "failure", found: "a handshake gets no answer", advice: "mend the path's MTU, or try again" };
  if (codeOf(outcome) === "EWRONGKEY")
    return { status: "failure", found: "it has another key than the URL", advice: "ask for a new invitation" };
  const payload = outcome instanceof ConnectError ? outcome.payload : undefined;
  if (payload && refusalSchema.safeParse(decode(payload)).data?.protocol === PROTOCOL_VERSION)
    return { status: "ok", found: "it has the URL's key, and this version of the protocol" };
  return { status: "failure", found: "it speaks another version of MFS", advice: "use the same release on both" };
}

export async function checkPath({ name: subject, host, port, serverKey }: Target): Promise<Finding[]> {
  const hosts = await new RealNetwork().resolve(host).catch(() => []);
  if (hosts.length === 0) {
    const advice = "check its spelling, and your network's DNS";
    return [{ check: "udp", subject, status: "failure", found: `cannot find the host ${host}`, advice }];
  }
  const ways = await Promise.all(
    hosts.slice(0, MAX_ADDRESSES).map(async (numeric) => {
      const address = { host: numeric, port };
      const prober = new Prober(address);
      const echo = await prober.probe(MIN_PROBE_BYTES, TRIES, INTERVAL_MS);
      const mtu = hasArrived(echo) ? await checkMtu(prober, address, echo.roundTripMs) : undefined;
      prober.close();
      return { address, reach: reachOf(address, echo), mtu };
    }),
  );
  const open = ways.find(({ mtu }) => mtu);
  const findings = ways.flatMap(({ reach, mtu }): Finding[] => [
    // A client moves on to the name's next address.
    { check: "udp", subject, ...reach, status: open && !mtu ? "warning" : reach.status },
    ...(mtu ? [{ check: "mtu", subject, ...mtu } as const] : []),
  ]);
  if (open && serverKey) findings.push({ check: "server", subject, ...(await checkIdentity(open.address, serverKey)) });
  return findings;
}
