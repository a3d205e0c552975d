/**
 * Decides which requests reach a site. The token is the first part of the path, so a page's relative addresses carry it.
 * It is never a cookie, which a browser would also send to every other port of this machine.
 */
import { createHash, timingSafeEqual } from "node:crypto";
import { readFile } from "node:fs/promises";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { TokenBucket } from "../atp/token-bucket.js";
import type { Logger } from "../platform/platform.js";
import { formatBytes } from "../platform/units.js";
import { codeOf, FsError, messageOf, SetupError } from "../protocol/errors.js";
import type { Site } from "./site.js";

export const MAX_BODY_BYTES = 16 * 1024;
export const REQUESTS_PER_SECOND = 50;
/** Cookies that other programs on this machine have set count too. */
const MAX_HEADER_BYTES = 16 * 1024;
/** For a connection to show a token. */
const STRANGER_MS = 10_000;
const IDLE_MS = 30_000;

/** With any port, since a tunnel may end at another. A name that merely resolves to this machine is someone else's. */
const OWN_HOST = /^(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?$/i;
const PAGE_FOLDER = new URL("../../dist/dashboard/page/", import.meta.url);
const JSON_TYPE = "application/json";
const FILES = new Map([
  ["", { name: "index.html", type: "text/html" }],
  ["page.js", { name: "page.js", type: "text/javascript" }],
  ["page.css", { name: "page.css", type: "text/css" }],
  ["icon.svg", { name: "icon.svg", type: "image/svg+xml" }],
]);
const HEADERS = {
  "Content-Security-Policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; " +
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  "Cross-Origin-Opener-Policy": "same-origin",
  "Cross-Origin-Resource-Policy": "same-origin",
  "Referrer-Policy": "same-origin",
  "X-Content-Type-Options": "nosniff",
  "Cache-Control": "no-store",
};

export interface GateOptions {
  readonly site: Site;
  readonly token: string;
  readonly metricsToken?: string;
  readonly logger: Logger;
  readonly nowMs?: () => number;
}

interface Reply {
  readonly status: number;
  readonly body: string | Buffer;
  readonly type?: string;
  readonly headers?: Readonly<Record<string, string>>;
}

function refusal(status: number, message: string, headers?: Reply["headers"]): Reply {
  return { status, body: `${message}\n`, headers: { ...headers, Connection: "close" } };
}

/** Takes the same time wherever they differ, and whatever their lengths. */
function matches(given: string, secret: string | undefined): boolean {
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return secret !== undefined && timingSafeEqual(digest(given), digest(secret));
}

export class Gate {
  private readonly server = createServer({ maxHeaderSize: MAX_HEADER_BYTES }, (request, response) => {
    void this.serve(request, response);
  });
  /** Apart, so that those without the token cannot use up its holder's turns. */
  private readonly turns = {
    known: new TokenBucket(REQUESTS_PER_SECOND),
    strange: new TokenBucket(REQUESTS_PER_SECOND),
  };
  private readonly strangers = new WeakMap<Socket, NodeJS.Timeout>();

  constructor(private readonly options: GateOptions) {
    this.server.timeout = IDLE_MS;
  }

  /** Takes over a connection that is paused. */
  accept(socket: Socket): void {
    if (socket.destroyed) return;
    const deadline = setTimeout(() => socket.destroy(), STRANGER_MS).unref();
    this.strangers.set(socket, deadline);
    socket.once("close", () => clearTimeout(deadline));
    this.server.emit("connection", socket);
    socket.resume();
  }

  private async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const reply = await this.judge(request).catch((error: unknown): Reply => {
      if (error instanceof SetupError || error instanceof FsError) return refusal(400, error.message);
      if (codeOf(error) !== "ECONNRESET") this.options.logger.error({ error }, "the dashboard failed a request");
      return refusal(500, `the dashboard failed (${messageOf(error)}); see the log`);
    });
    const { status, body, type = "text/plain", headers } = reply;
    response.writeHead(status, { ...HEADERS, ...headers, "Content-Type": `${type}; charset=utf-8` }).end(body);
  }

  private async judge(request: IncomingMessage): Promise<Reply> {
    const { host = "", origin } = request.headers;
    const { token, nowMs = (): number => performance.now() } = this.options;
    const path = (request.url ?? "").replace(/\?.*/, "");
    const route = this.routeOf(path, request.headers.authorization);
    if (!this.turns[route === undefined ? "strange" : "known"].take(nowMs()))
      return refusal(429, `more than ${REQUESTS_PER_SECOND} requests a second; slow down`, { "Retry-After": "1" });
    if (!OWN_HOST.test(host)) return refusal(403, "this is not a name of the dashboard; use 127.0.0.1 or localhost");
    if (origin !== undefined && origin !== `http://${host}`)
      return refusal(403, "other sites may not use the dashboard; open its own page");
    if (route === undefined)
      return refusal(401, 'this needs the token of the present run; "mfs dashboard" prints the link that has it', {
        "WWW-Authenticate": "Bearer",
      });
    clearTimeout(this.strangers.get(request.socket));
    if (path === `/${token}`) return { status: 308, body: "", headers: { Location: `${path}/` } };
    return route.startsWith("actions/") ? this.act(request, route.slice("actions/".length)) : this.show(request, route);
  }

  /** What follows the token, or undefined without one. */
  private routeOf(path: string, authorization = ""): string | undefined {
    const { token, metricsToken } = this.options;
    const [, first = "", ...rest] = path.split("/");
    if (matches(first, token)) return rest.join("/");
    const bearer = /^Bearer (.+)$/i.exec(authorization)?.[1] ?? "";
    return matches(bearer, token) || (path === "/metrics" && matches(bearer, metricsToken)) ? path.slice(1) : undefined;
  }

  private async show({ method }: IncomingMessage, route: string): Promise<Reply> {
    const { site } = this.options;
    if (method !== "GET" && method !== "HEAD")
      return refusal(405, "this can only be read; use GET", { Allow: "GET, HEAD" });
    if (route === "state") return { status: 200, type: JSON_TYPE, body: JSON.stringify(await site.state()) };
    if (route === "metrics") return { status: 200, type: "text/plain; version=0.0.4", body: await site.metrics() };
    const file = FILES.get(route);
    if (!file) return refusal(404, "there is no such page; try /, /state or /metrics after the token");
    return { status: 200, type: file.type, body: await readFile(new URL(file.name, PAGE_FOLDER)) };
  }

  private async act(request: IncomingMessage, name: string): Promise<Reply> {
    const { site, logger } = this.options;
    const action = site.actions.get(name);
    if (!action) return refusal(404, "this dashboard has no such action; reload the page");
    if (request.method !== "POST") return refusal(405, "this makes a change; use POST", { Allow: "POST" });
    if (request.headers["content-type"]?.split(";")[0] !== JSON_TYPE)
      return refusal(415, `this is not JSON; send ${JSON_TYPE}`);
    const text = await readBody(request);
    if (text === undefined) return refusal(413, `a request has at most ${formatBytes(MAX_BODY_BYTES)}; send less`);
    await action(parseJson(text));
    logger.info({ action: name }, "made a change for the dashboard");
    return { status: 204, body: "" };
  }
}

/** Undefined as soon as it is known to be too long. */
async function readBody(request: IncomingMessage): Promise<string | undefined> {
  if (Number(request.headers["content-length"]) > MAX_BODY_BYTES) return undefined;
  const parts: Buffer[] = [];
  let bytes = 0;
  for await (const part of request.iterator({ destroyOnReturn: false })) {
    bytes += part.length;
    if (bytes > MAX_BODY_BYTES) return undefined;
    parts.push(part);
  }
  return Buffer.concat(parts).toString("utf8");
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw new SetupError("the request's body is malformed; send one JSON object");
  }
}
