/** A simulated server, and devices that speak the protocol to it directly, with no cache manager. */
import { expect } from "vitest";
import { decode, Endpoint, encode, generateKeyPair, Rpc } from "../../src/atp/index.js";
import { chunkEnds, decodeChunkList, ListDigest, packChunk, unpackChunk } from "../../src/chunks/index.js";
import { Simulation } from "../../src/platform/simulated/simulation.js";
import { isDirectory, S_IFDIR, S_IFREG } from "../../src/protocol/attributes.js";
import { IDS_PER_DEVICE, isReadOnly, ROOT_ID, ROOT_VOLUME } from "../../src/protocol/ids.js";
import { MAX_MESSAGE_BYTES, PROTOCOL_VERSION } from "../../src/protocol/limits.js";
import { bySession, clientLine, serverLine } from "../../src/protocol/lines.js";
import { clientService, serverService } from "../../src/protocol/services.js";
import { checkServerData, startServer } from "../../src/server/index.js";

export const DATA = "/data";
export const LISTEN = { host: "10.0.0.1", port: 7600 };
export const FILE = S_IFREG | 0o644;
export const DIRECTORY = S_IFDIR | 0o755;

export function chunksOf(contents) {
  const data = Buffer.from(contents);
  const ends = [...chunkEnds(data, true)];
  return ends.map((end, index) => packChunk(data.subarray(ends[index - 1] ?? 0, end), true));
}

export function digestOf(chunks) {
  const digest = new ListDigest();
  digest.add(chunks);
  return digest.finish();
}

export function bytesOf({ list, data }) {
  return Buffer.concat(decodeChunkList(list).map((chunk, index) => unpackChunk({ ...chunk, data: data[index] })));
}

export class Device {
  /** What the server has asked of it, as [method, request]. */
  received = [];
  /** Tests replace these. */
  answers = {
    callback: () => ({}),
    usage: () => ({}),
    restricted: () => ({}),
    returnLocks: () => ({}),
    askNames: () => ({ invalidations: this.invalidations, areTaken: [] }),
    recall: () => ({ invalidations: this.invalidations, marks: [], locks: [] }),
    pull: () => ({ invalidations: this.invalidations, marks: [] }),
  };
  endedSessions = [];
  lastSession = 0;
  counter = 0;
  batches = 0;
  invalidations = 0;

  constructor(world, host, name, invitation) {
    Object.assign(this, { world, host, name, invitation, platform: host.boot() });
    this.keys = generateKeyPair(this.platform.random);
  }

  async connect({ caughtUp = true, protocol = PROTOCOL_VERSION } = {}) {
    const { clock, random, network } = this.platform;
    if (!this.endpoint) {
      const socket = await network.bind({ host: "0.0.0.0", port: 0 });
      this.endpoint = new Endpoint({ socket, clock, random, keys: this.keys, maxMessageBytes: MAX_MESSAGE_BYTES });
    }
    const { token, serverKey, host, port } = this.invitation;
    const hello = encode({ protocol, token, deviceName: this.name });
    const { connection, payload } = await this.endpoint.connect({ host, port }, serverKey, hello, {
      timeoutMs: 10_000,
    });
    const handlers = Object.fromEntries(
      Object.keys(clientService).map((method) => [
        method,
        (request) => {
          this.received.push([method, request]);
          return this.answers[method](request);
        },
      ]),
    );
    const rpc = new Rpc(connection, clock, serverLine, clientLine, {
      ...bySession(clientService, () => handlers),
      ended: ({ session }) => this.endedSessions.push(session) && {},
      standing: () => ({}),
    });
    Object.assign(this, { connection, rpc, welcome: decode(payload) });
    return this.attach(ROOT_VOLUME, { caughtUp });
  }

  /** Later calls go to this volume. */
  async attach(volume, { caughtUp = !isReadOnly(volume) } = {}) {
    const session = ++this.lastSession;
    Object.assign(this.welcome, await this.call("attach", { session, volume }));
    Object.assign(this, { session, batches: 0, invalidations: 0 });
    if (caughtUp) await this.invalidate([], { caughtUp: true });
    return this;
  }

  get hasEnded() {
    return this.connection.isClosed || this.endedSessions.includes(this.session);
  }

  call(method, request) {
    return this.start(method, request).reply;
  }

  start(method, request, options = { priority: 0 }) {
    return this.rpc.call(method, method in serverService ? [this.session, request] : request, options);
  }

  /** The nodes that the server has named in calls of one kind. */
  asked(method) {
    return this.received.filter(([name]) => name === method).flatMap(([, request]) => request.nodes);
  }

  nextId() {
    return this.welcome.device * IDS_PER_DEVICE + ++this.counter;
  }

  update(kind, fields) {
    return { kind, id: this.nextId(), timeNs: this.platform.clock.wallNs(), ...fields };
  }

  create(directory, name, fields = {}) {
    return this.update("create", { directory, name, mode: FILE, uid: -1, gid: -1, ...fields });
  }

  mkdir(directory, name, fields = {}) {
    return this.create(directory, name, { mode: DIRECTORY, ...fields });
  }

  /** `file` has the id, directory and name that this device believes. */
  store(file, contents, seen = [0], fields = {}) {
    const inline = chunksOf(contents);
    const home = { directory: file.directory, name: file.name, mode: FILE, uid: -1, gid: -1 };
    const size = Buffer.byteLength(contents);
    const mtimeNs = this.platform.clock.wallNs();
    return this.update("store", {
      node: file.id,
      seen,
      size,
      mtimeNs,
      digest: digestOf(inline),
      inline,
      home,
      ...fields,
    });
  }

  remove(file, seen = [file.version ?? 0]) {
    return this.update("remove", { node: file.id, directory: file.directory, name: file.name, seen });
  }

  rename(file, toDirectory, toName, fields = {}) {
    return this.update("rename", {
      node: file.id,
      directory: file.directory,
      name: file.name,
      toDirectory,
      toName,
      ...fields,
    });
  }

  commit(updates, fields = {}) {
    const { invalidations } = this;
    return this.call("commit", { batch: ++this.batches, after: [], invalidations, updates, strict: false, ...fields });
  }

  /** Commits, and returns each outcome's kind, or its code if refused. */
  async outcomes(...updates) {
    return (await this.commit(updates)).outcomes.map((outcome) => outcome.code ?? outcome.kind);
  }

  async write(directory, name, contents) {
    const create = this.create(directory, name);
    const store = this.store(create, contents);
    expect(await this.outcomes(create, store)).toEqual(["done", "done"]);
    return { id: create.id, directory, name, version: store.id };
  }

  async makeDirectory(directory, name) {
    const create = this.mkdir(directory, name);
    expect(await this.outcomes(create)).toEqual(["done"]);
    return create;
  }

  invalidate(marks, fields = {}) {
    return this.call("invalidate", { number: ++this.invalidations, marks, caughtUp: false, strict: false, ...fields });
  }

  renew(fields = {}) {
    return this.call("renew", { floor: 0, reading: [], ...fields });
  }

  list(directory, fields = {}) {
    return this.call("list", { directory, limit: 2000, ...fields });
  }

  fetch(node) {
    return this.call("fetch", { node, have: 0, length: 4 << 20 });
  }

  async text(node) {
    const { contents } = await this.fetch(node);
    return contents && bytesOf(contents).toString();
  }

  async read(node, version) {
    return bytesOf(await this.call("read", { node, version, offset: 0, length: 4 << 20, data: true }));
  }

  async grant(node) {
    return (await this.call("validate", { idSteps: [node], changeSteps: [0] })).nodes[0];
  }

  /** Every path, without the time in conflict names, with its contents and the kind of any conflict mark. */
  async tree(directory = ROOT_ID, prefix = "") {
    const { entries, nodes } = await this.list(directory);
    const tree = {};
    for (const [name, id] of entries) {
      const { node } = nodes.find((grant) => grant.node.id === id);
      const path = prefix + name.replace(/-\d{8}-\d{6}/g, "");
      const mark = node.conflict ? ` [${node.conflict.kind}]` : "";
      if (isDirectory(node.mode)) Object.assign(tree, { [`${path}/`]: mark.trim() }, await this.tree(id, `${path}/`));
      else tree[path] = (node.target ?? (await this.text(id)) ?? "(none)") + mark;
    }
    return tree;
  }
}

export class World {
  devices = [];

  constructor(seed) {
    this.simulation = new Simulation(seed);
    this.clock = this.simulation.clock;
    this.random = this.simulation.random.fork();
    this.host = this.simulation.host(LISTEN.host);
  }

  async start() {
    this.server = await startServer(this.host.boot(), { dataDirectory: DATA, listen: LISTEN });
  }

  /** A device that has not connected yet. */
  async invite(name, invitation) {
    const host = this.simulation.host(`10.0.1.${this.devices.length + 1}`, "20MB/s,20ms");
    const device = new Device(this, host, name, invitation ?? (await this.server.invite("user")));
    this.devices.push(device);
    return device;
  }

  async join(name) {
    return (await this.invite(name)).connect();
  }

  sleep(ms) {
    return new Promise((resolve) => this.clock.after(ms, resolve));
  }

  /** Lets minutes pass, while these devices renew their sessions. */
  async idle(minutes, devices, fields = {}) {
    for (let step = 0; step < minutes * 2; step++) {
      await Promise.all(devices.map((device) => device.renew(fields)));
      await this.sleep(30_000);
    }
  }

  async timed(work) {
    const startMs = this.clock.nowMs();
    const result = await work();
    return [result, this.clock.nowMs() - startMs];
  }

  packs() {
    return this.host.disk.paths(`${DATA}/packs`).filter((path) => path.endsWith(".pack"));
  }

  packBytes() {
    const { disk } = this.host.boot();
    return this.packs().reduce((sum, path) => sum + disk.sizeOf(path), 0);
  }

  async check() {
    await this.server.close();
    return checkServerData(this.host.boot(), DATA);
  }
}

/** A test with devices "a" and "b". Unless it is `damaging`, the server's data must check clean after it. */
export function scenario(body, { seed = 1, damaging = false } = {}) {
  return () => {
    const world = new World(seed);
    const run = async () => {
      await world.start();
      await body({ world, a: await world.join("a"), b: await world.join("b") });
      if (damaging) return;
      expect((await world.check()).problems).toEqual([]);
      expect(world.host.logs.filter((entry) => entry.level === "error")).toEqual([]);
    };
    return world.clock.run(run(), 40 * 24 * 3600_000);
  };
}
