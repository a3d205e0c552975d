import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer, request as httpRequest } from "node:http";
import { inspect } from "node:util";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { TestS3 } from "../../../bench/stores/s3.js";
import { chunkStoreContract } from "../../../test/server/store-contracts.js";
import { temporaryFolder } from "../../../test/support/services.js";
import { packChunk } from "../../chunks/index.js";
import { realPlatform } from "../../platform/real/platform.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { SetupError } from "../../protocol/errors.js";
import { copyPacks } from "./copy.js";
import { UnavailableError } from "./errors.js";
import { openChunkStores } from "./open.js";
import { S3Bucket } from "./s3-bucket.js";
import { S3ChunkStores } from "./s3-chunk-store.js";
import { readS3Settings } from "./s3-settings.js";

const platform = realPlatform();
const random = new SeededRandom(1);
const chunks = Array.from({ length: 8 }, () => packChunk(random.bytes(20_000), false));
/** Quick retries, and so much patience that a busy machine is never taken for an outage. */
const TIMING = { silenceMs: 60_000, backoffMs: 1, retryForMs: 60_000 };

let s3;
beforeAll(async () => {
  s3 = await TestS3.create();
});
afterAll(() => s3?.close());

const refuse = (status, code) => (_request, response) => {
  response.writeHead(status, { "content-type": "application/xml" });
  response.end(code && `<Error><Code>${code}</Code><Message>quoting secret-token</Message></Error>`);
};

/** Stores behind a proxy. Each request takes the first of `script`, or else `always`, or else is passed on. */
async function proxied(timing = {}) {
  const proxy = { script: [], always: undefined, requests: [] };
  const server = createServer((request, response) => {
    proxy.requests.push(request);
    const forward = (onReply = (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers))) => {
      const { method, url: path, headers } = request;
      request.pipe(httpRequest({ host: "127.0.0.1", port: s3.port, method, path, headers }, onReply));
    };
    const action = proxy.script.shift() ?? proxy.always;
    if (action) action(request, response, forward);
    else forward();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const env = { ...s3.env, AWS_ENDPOINT_URL: `http://127.0.0.1:${server.address().port}` };
  const settings = await readS3Settings(platform.clock, s3.newLocation(), env);
  const stores = new S3ChunkStores(new S3Bucket(platform, settings, { ...TIMING, ...timing }), platform.random);
  onTestFinished(async () => {
    await stores.close();
    server.close().closeAllConnections();
  });
  return { proxy, env, stores, store: stores.of(1) };
}

// With MFS_TEST_S3=s3://BUCKET, the contract runs against the service that the AWS variables name.
describe(`on ${process.env.MFS_TEST_S3 ?? "s3rver"}`, () => {
  chunkStoreContract((test) => {
    const real = process.env.MFS_TEST_S3;
    const location = real ? `${real}/${platform.random.bytes(6).toString("hex")}` : s3.newLocation();
    return test(() => openChunkStores(platform, location, real ? process.env : s3.env));
  });
});

describe("requests to S3", () => {
  it("put concurrent appends in one object, and read neighbours in one range", async () => {
    const { proxy, store } = await proxied();
    const locations = (await Promise.all(chunks.map((chunk) => store.append([chunk])))).flat();
    const wanted = [7, 0, 2, 1];
    const found = await store.read(wanted.map((index) => locations[index]));
    expect(found.map((data, index) => data.equals(chunks[wanted[index]].data))).not.toContain(false);
    expect(proxy.requests.map(({ method }) => method)).toEqual(["PUT", "GET", "GET"]);
  });

  it("are bounded in number, and those that wait fail with the first to give up", async () => {
    const { proxy, store } = await proxied();
    proxy.always = refuse(503, "SlowDown");
    const reads = Array.from({ length: 500 }, (_, pack) => store.read([{ pack, offset: 48, length: 1 }]));
    await Promise.all(reads.map((read) => expect(read).rejects.toThrow(/503 SlowDown.*rate/)));
    expect(proxy.requests).toHaveLength(32 * 6);
    proxy.always = undefined;
    expect(await store.list()).toEqual([]);
  });

  it("are repeated after throttling, errors of the service and broken replies", async () => {
    const { proxy, store } = await proxied();
    const reset = (request) => request.socket.destroy();
    proxy.script = [refuse(503, "SlowDown"), refuse(429), refuse(400, "RequestTimeout"), reset];
    proxy.script.push(refuse(409, "ConditionalRequestConflict"));
    const [location] = await store.append([chunks[0]]);
    const cutShort = (_request, response) => {
      response.writeHead(206, { "content-length": 20_000 }).write("x", () => response.destroy());
    };
    proxy.script = [refuse(500, "InternalError"), refuse(502), cutShort];
    expect((await store.read([location]))[0].equals(chunks[0].data)).toBe(true);
    proxy.script = [refuse(200), (_request, response) => response.end("<ListBucketResult><Conte")];
    expect(await store.list()).toHaveLength(1);
  });

  it("never replace a pack, not even after a lost reply", async () => {
    const { proxy, store } = await proxied();
    proxy.script = [(request, _response, forward) => forward(() => request.socket.destroy())];
    proxy.script.push(refuse(412, "PreconditionFailed"));
    const [location] = await store.append([chunks[0]]);
    expect(proxy.requests.map(({ headers }) => headers["if-none-match"])).toEqual(["*", "*", "*"]);
    expect(new Set(proxy.requests.map(({ url }) => url)).size).toBe(2);
    expect(await store.seal(location.pack)).toHaveLength(1);
  });

  it("cope with a service that ignores ranges", async () => {
    const { proxy, store } = await proxied();
    const locations = await store.append(chunks);
    proxy.always = (request, _response, forward) => {
      delete request.headers.range;
      forward();
    };
    expect((await store.read([locations[3]]))[0].equals(chunks[3].data)).toBe(true);
  });

  it.each([
    [404, "NoSuchBucket"],
    [404, undefined],
    [403, "AccessDenied"],
    [403, "InvalidAccessKeyId"],
    [400, "ExpiredToken"],
    [301, "PermanentRedirect"],
  ])("take %i %s for an outage, not for missing data, and quote nothing of it", async (status, code) => {
    const { proxy, store } = await proxied();
    proxy.always = refuse(status, code);
    const calls = [store.read([{ pack: 1, offset: 48, length: 1 }]), store.seal(1), store.list(), store.remove(1)];
    for (const error of await Promise.all([...calls, store.append(chunks)].map((call) => call.catch((each) => each)))) {
      expect(error).toBeInstanceOf(UnavailableError);
      expect(inspect(error)).not.toMatch(/secret-token|S3RVER/);
    }
    expect(proxy.requests).toHaveLength(5);
  });

  it("take a quota for a full disk, and let a full bucket be opened", async () => {
    const { proxy, env, store } = await proxied();
    proxy.always = (request, response, forward) =>
      request.method === "PUT" ? refuse(403, "QuotaExceeded")(request, response) : forward();
    await expect(store.append(chunks)).rejects.toMatchObject({ code: "ENOSPC" });
    await (await openChunkStores(platform, s3.newLocation(), env)).close();
  });

  it("give up on silence, before a reply and in the middle of one", async () => {
    const { proxy, store } = await proxied({ silenceMs: 100, retryForMs: 0 });
    proxy.always = () => {};
    await expect(store.append([chunks[0]])).rejects.toThrow(UnavailableError);
    proxy.always = (_request, response) => response.writeHead(200, { "content-length": 9 }).write("x");
    await expect(store.readPack(1)).rejects.toThrow(UnavailableError);
  });

  it("follow a listing through its pages, and fail if one does", async () => {
    const { proxy, stores, store } = await proxied();
    for (const chunk of chunks) await store.append([chunk]);
    const shortPages = (request, _response, forward) => {
      if (request.url.includes("list-type")) request.url += "&max-keys=3";
      forward();
    };
    proxy.always = shortPages;
    proxy.requests = [];
    expect(new Set((await store.list()).map(({ pack }) => pack)).size).toBe(8);
    expect(proxy.requests).toHaveLength(3);
    proxy.script = [shortPages, refuse(403, "AccessDenied")];
    await expect(store.list()).rejects.toThrow(UnavailableError);
    await stores.destroy(1);
    expect(await store.list()).toEqual([]);
  });

  it("fail while the service is down, and succeed after", async () => {
    const location = s3.newLocation();
    const bucket = new S3Bucket(platform, await readS3Settings(platform.clock, location, s3.env), TIMING);
    onTestFinished(() => bucket.close());
    const store = new S3ChunkStores(bucket, platform.random).of(1);
    const locations = await store.append([chunks[0]]);
    await s3.stop();
    await expect(store.read(locations)).rejects.toThrow(/ECONNREFUSED/);
    await expect(store.append(chunks)).rejects.toThrow(UnavailableError);
    await s3.start();
    expect(await store.read([...locations, ...(await store.append(chunks))])).not.toContain(undefined);
  });
});

describe("opening a bucket", () => {
  it("names what is missing or wrong", async () => {
    const refusal = async (location, changes) => {
      const error = await openChunkStores(platform, location, { ...s3.env, ...changes }).catch((each) => each);
      expect(error).toBeInstanceOf(SetupError);
      expect(error.message).not.toMatch(/horse|\n/);
      return error.message;
    };
    const location = s3.newLocation();
    expect(await refusal("s3://absent/x", {})).toMatch(/NoSuchBucket.*create the bucket/);
    expect(await refusal(location, { AWS_ACCESS_KEY_ID: "horse" })).toMatch(/InvalidAccessKeyId.*AWS_ACCESS_KEY_ID/);
    const withSecret = s3.env.AWS_ENDPOINT_URL.replace("//", "//ann:horse@");
    expect(await refusal(location, { AWS_ENDPOINT_URL: withSecret })).toMatch(/AWS_ENDPOINT_URL/);
  });

  it("leaves the SDK nothing to look for elsewhere", async () => {
    const read = (changes) => readS3Settings(platform.clock, "s3://bucket/a/b/", { ...s3.env, ...changes });
    await expect(read({ AWS_ENDPOINT_URL: "" })).rejects.toThrow(/no address.*AWS_ENDPOINT_URL/);
    await expect(read({ AWS_ACCESS_KEY_ID: "" })).rejects.toThrow(/no keys/);
    expect(await read({ AWS_REGION: "" })).toMatchObject({
      prefix: "a/b/",
      client: { region: "us-east-1", defaultsMode: "standard", forcePathStyle: true },
    });
  });

  it("reads a profile from the shared files, and again when they change", async () => {
    const folder = temporaryFolder();
    const env = {
      AWS_PROFILE: "mfs",
      AWS_CONFIG_FILE: `${folder}/config`,
      AWS_SHARED_CREDENTIALS_FILE: `${folder}/keys`,
    };
    const putKeys = (id) =>
      writeFileSync(`${folder}/keys`, `[mfs]\naws_access_key_id=${id}\naws_secret_access_key=x\n`);
    writeFileSync(`${folder}/config`, `[profile mfs]\nregion = north-1\nendpoint_url = ${s3.env.AWS_ENDPOINT_URL}\n`);
    putKeys("S3RVER");
    await (await openChunkStores(platform, s3.newLocation(), env)).close();
    const { client } = await readS3Settings(platform.clock, "s3://bucket", env);
    putKeys("NEWER");
    expect([client.region, (await client.credentials()).accessKeyId]).toEqual(["north-1", "NEWER"]);
  });
});

it("takes a copy of a folder's packs, which keep their locations", async () => {
  const from = await openChunkStores(platform, temporaryFolder());
  const { stores, store } = await proxied();
  const locations = await from.of(1).append(chunks);
  await copyPacks(from, stores, 1);
  expect((await store.read(locations)).map((data, index) => data.equals(chunks[index].data))).not.toContain(false);
});
