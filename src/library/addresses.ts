import { isIPv6 } from "node:net";
import { networkInterfaces } from "node:os";
import { SetupError } from "../protocol/errors.js";

export interface HostPort {
  readonly host: string;
  readonly port?: number;
}

/** Reads `HOST`, `HOST:PORT`, `[IPV6]` or `[IPV6]:PORT`. */
export function parseHostPort(text: string): HostPort {
  if (isIPv6(text)) return { host: text };
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([\w.-]{1,253}))(?::(\d{1,5}))?$/.exec(text) ?? [];
  const host = bracketed !== undefined && isIPv6(bracketed) ? bracketed : plain;
  if (host === undefined || /^\d+$/.test(host) || Number(port) > 65535) {
    const fix = "write HOST:PORT, such as files.example.com:7600 or [::1]:7600";
    throw new SetupError(`${JSON.stringify(text)} is not an address; ${fix}`);
  }
  return { host, port: port === undefined ? undefined : Number(port) };
}

/** Every address of this machine, IPv6 included where it has any. */
export function wildcardHost(): string {
  return Object.values(networkInterfaces()).some((list) => list?.some(({ family }) => family === "IPv6"))
    ? "::"
    : "0.0.0.0";
}

/** `host`, or in place of a wildcard the address at which others are most likely to reach this machine. */
export function reachableHost(host: string): string {
  if (host !== "0.0.0.0" && host !== "::") return host;
  const outward = Object.values(networkInterfaces())
    .flatMap((list) => list ?? [])
    .filter(({ internal, scopeid }) => !internal && !scopeid);
  const best = outward.find(({ family }) => family === "IPv4") ?? (host === "::" ? outward[0] : undefined);
  return best?.address ?? "127.0.0.1";
}
