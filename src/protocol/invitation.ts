import { SetupError } from "./errors.js";

export const DEFAULT_PORT = 7600;
export const SERVER_KEY_BYTES = 32;
export const TOKEN_BYTES = 16;

/** All that a device needs to join: `mfs://HOST:PORT/KEY/TOKEN`, the last two in base64url. */
export interface Invitation {
  /** A name or a numeric address, without brackets. */
  readonly host: string;
  readonly port: number;
  readonly serverKey: Buffer;
  readonly token: Buffer;
}

export function formatHostPort(host: string, port: number): string {
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

export function formatInvitation({ host, port, serverKey, token }: Invitation): string {
  return `mfs://${formatHostPort(host, port)}/${serverKey.toString("base64url")}/${token.toString("base64url")}`;
}

export function parseInvitation(text: string): Invitation {
  const refuse = (why: string): never => {
    throw new SetupError(`that is not an MFS invitation (${why}); use the whole URL that "mfs invite" printed`);
  };
  if (!URL.canParse(text.trim())) return refuse("it is not a URL");
  const url = new URL(text.trim());
  if (url.protocol !== "mfs:" || url.hostname === "") return refuse("it does not start with mfs://HOST");
  const [serverKey, token] = url.pathname
    .slice(1)
    .split("/")
    .map((part) => Buffer.from(part, "base64url"));
  if (serverKey?.length !== SERVER_KEY_BYTES) return refuse("the server's key is missing or has the wrong length");
  if (token?.length !== TOKEN_BYTES) return refuse("the token is missing or has the wrong length");
  const port = url.port === "" ? DEFAULT_PORT : Number(url.port);
  if (port === 0) return refuse("its port is 0");
  return { host: url.hostname.replace(/^\[|\]$/g, ""), port, serverKey, token };
}

/** The reverse of `formatHostPort`. */
export function splitHostPort(address: string): { host: string; port: number } {
  const at = address.lastIndexOf(":");
  return { host: address.slice(0, at).replace(/^\[|\]$/g, ""), port: Number(address.slice(at + 1)) };
}
