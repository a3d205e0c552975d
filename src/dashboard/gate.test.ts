import { once } from "node:events";
import { type IncomingMessage, request } from "node:http";
import { type AddressInfo, createServer } from "node:net";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { SetupError } from "../protocol/errors.js";
import { openDashboard } from "./door.js";
import { Gate, MAX_BODY_BYTES, REQUESTS_PER_SECOND } from "./gate.js";
import type { PageState, Site } from "./site.js";

const [TOKEN, METRICS_TOKEN] = ["a".repeat(32), "b".repeat(32)];
const AS_JSON = { "Content-Type": "application/json" };
const logger = { debug() {}, info() {}, warn() {}, error() {} };

function fakeSite(changes: unknown[] = []): Site {
  const change = async (request: unknown) => {
    if (request === "bad") throw new SetupError("that is bad; send better");
    changes.push(request);
  };
  return {
    state: async () => ({ kind: "server" }) as PageState,
    metrics: async () => "up 1\n",
    actions: new Map([["change", change]]),
  };
}

/** A gate on a clock that stands still until the test moves it. */
async function setUp() {
  const changes: unknown[] = [];
  const clock = { nowMs: 0 };
  const gate = new Gate({
    site: fakeSite(changes),
    token: TOKEN,
    metricsToken: METRICS_TOKEN,
    logger,
    nowMs: () => clock.nowMs,
  });
  const server = createServer({ pauseOnConnect: true }, (socket) => gate.accept(socket.on("error", () => {})));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const { port } = server.address() as AddressInfo;
  const ask = async (path: string, headers = {}, body?: string) => {
    const method = body === undefined ? "GET" : "POST";
    const sent = request({ host: "127.0.0.1", port, path, method, headers, agent: false }).end(body);
    const [response]: IncomingMessage[] = await once(sent, "response");
    sent.on("error", () => {});
    return { status: response!.statusCode, headers: response!.headers, body: await text(response!) };
  };
  const statusOf = async (...given: Parameters<typeof ask>) => (await ask(...given)).status;
  return { port, clock, changes, ask, statusOf };
}

test("everything needs the token, and the one for metrics opens only those", async () => {
  const { ask, statusOf, changes } = await setUp();
  for (const path of ["/", "/state", "/page.js", "/metrics", `/${TOKEN.slice(1)}/`, `/${METRICS_TOKEN}/state`])
    expect(await statusOf(path), path).toBe(401);
  expect(await ask(`/${TOKEN}/state?x`)).toMatchObject({ status: 200, body: '{"kind":"server"}' });
  expect(await ask(`/${TOKEN}`)).toMatchObject({ status: 308, headers: { location: `/${TOKEN}/` } });
  expect(await statusOf("/state", { Authorization: `Bearer ${TOKEN}` })).toBe(200);
  const scraper = { Authorization: `Bearer ${METRICS_TOKEN}`, ...AS_JSON };
  expect(await ask("/metrics", scraper)).toMatchObject({ status: 200, body: "up 1\n" });
  expect(await statusOf("/state", scraper)).toBe(401);
  expect(await statusOf("/actions/change", scraper, "1")).toBe(401);
  expect(await statusOf(`/${TOKEN}/../gate.js`)).toBe(404);
  expect(changes).toEqual([]);
});

test("another site's name or page is refused, although it has the token", async () => {
  const { port, statusOf, changes } = await setUp();
  const [state, change] = [`/${TOKEN}/state`, `/${TOKEN}/actions/change`];
  for (const Host of ["example.org", `127.0.0.1.example.org:${port}`])
    expect(await statusOf(state, { Host })).toBe(403);
  for (const Origin of ["http://example.org", "null", "http://127.0.0.1:1"])
    expect(await statusOf(change, { ...AS_JSON, Origin }, "1")).toBe(403);
  expect(changes).toEqual([]);
  // As through an SSH tunnel.
  expect(await statusOf(change, { ...AS_JSON, Host: "localhost:9000", Origin: "http://localhost:9000" }, "1")).toBe(
    204,
  );
});

test("a change is a POST of a little JSON", async () => {
  const { ask, statusOf, changes } = await setUp();
  const change = `/${TOKEN}/actions/change`;
  const long = JSON.stringify("x".repeat(MAX_BODY_BYTES));
  expect(await statusOf(change)).toBe(405);
  expect(await statusOf(`/${TOKEN}/state`, AS_JSON, "1")).toBe(405);
  expect(await statusOf(change, { "Content-Type": "text/plain" }, "1")).toBe(415);
  expect(await statusOf(change, AS_JSON, long)).toBe(413);
  expect(await statusOf(change, { ...AS_JSON, "Transfer-Encoding": "chunked" }, long)).toBe(413);
  expect(await statusOf(change, AS_JSON, "{")).toBe(400);
  expect(await ask(change, AS_JSON, '"bad"')).toMatchObject({ status: 400, body: "that is bad; send better\n" });
  expect(await statusOf(`/${TOKEN}/actions/constructor`, AS_JSON, "1")).toBe(404);
  expect(await statusOf(change, AS_JSON, '{"a":1}')).toBe(204);
  expect(changes).toEqual([{ a: 1 }]);
});

test("requests are limited, and strangers do not use up the owner's", async () => {
  const { clock, statusOf } = await setUp();
  for (const [path, status] of [
    ["/", 401],
    [`/${TOKEN}/state`, 200],
  ] as const) {
    for (let count = 0; count < REQUESTS_PER_SECOND; count++) expect(await statusOf(path)).toBe(status);
    expect(await statusOf(path)).toBe(429);
  }
  clock.nowMs += 1000;
  expect(await statusOf(`/${TOKEN}/state`)).toBe(200);
});

test("a dashboard loads its site at the first visit, and names a port that is in use", async () => {
  let loads = 0;
  const site = async () => {
    loads++;
    return { site: fakeSite() };
  };
  const dashboard = await openDashboard({ port: 0, logger, site });
  onTestFinished(() => dashboard.close());
  expect(dashboard.link).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/[0-9a-f]{32}\/$/);
  expect(loads).toBe(0);
  const [known, strange] = await Promise.all([fetch(`${dashboard.link}state`), fetch(`${dashboard.address}metrics`)]);
  expect([known.status, strange.status, loads]).toEqual([200, 401, 1]);
  expect(known.headers.get("Content-Security-Policy")).toMatch(/^default-src 'none'; script-src 'self';/);
  const port = Number(new URL(dashboard.address).port);
  await expect(openDashboard({ port, logger, site })).rejects.toThrow(/that port is in use.*--dashboard/);
});
