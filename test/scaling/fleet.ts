/** Several simulated servers on one pair of stores, which each reaches with a delay and may lose. */
import { test } from "vitest";
import { DEFAULT_SETTINGS } from "../../src/cachemgr/index.js";
import { Laptop } from "../../src/lab/world.js";
import { sleep } from "../../src/platform/clock.js";
import { Simulation } from "../../src/platform/simulated/simulation.js";
import { checkServerData, startServer } from "../../src/server/index.js";
import { DatabaseMetaStore } from "../../src/server/stores/database-meta-store.js";
import { DiskChunkStores } from "../../src/server/stores/disk-chunk-store.js";
import { UnavailableError } from "../../src/server/stores/errors.js";

const PORT = 7600;
const GIVE_UP_MS = 2000;

export class Member {
  /** Which of the stores it cannot reach. */
  lost = new Set();
  /** Its next commit takes effect, and yet fails. */
  dropsReply = false;
  /** Its calls to the stores, where gets that are made at one moment count as one. */
  trips = 0;
  tripMs = 1;

  constructor(fleet, index) {
    Object.assign(this, { fleet, ip: `10.0.0.${index + 1}` });
    this.name = `${this.ip}:${PORT}`;
    this.host = fleet.simulation.host(this.ip);
  }

  async start(options = {}) {
    const platform = this.host.boot();
    const listen = { host: this.ip, port: PORT };
    this.server = await startServer(platform, {
      dataDirectory: "/data",
      listen,
      stores: async () => this.stores(platform),
      ...options,
    });
    return this;
  }

  /** The waits are on the process's own clock, so one that is paused or killed is so in the middle of a call. */
  stores({ clock }) {
    const { meta, packs } = this.fleet;
    const remote = (kind, target) =>
      new Proxy(target, {
        get: (_, method) => {
          if (method === "isDistant") return true;
          if (typeof target[method] !== "function") return undefined;
          if (method === "close") return async () => {};
          if (method === "of") return (volume) => remote(kind, target.of(volume));
          return async (...given) => {
            if (method !== "get" || this.lastGetMs !== clock.nowMs()) this.trips++;
            if (method === "get") this.lastGetMs = clock.nowMs();
            await sleep(clock, this.lost.has(kind) ? GIVE_UP_MS : this.tripMs / 2);
            if (this.lost.has(kind) && method !== "space")
              throw new UnavailableError(`${kind} is down`, kind === "meta" ? "database" : "chunk store");
            const result = await target[method](...given).then(
              (value) => () => value,
              (error) => () => Promise.reject(error),
            );
            await sleep(clock, this.tripMs / 2);
            if (method !== "commit" || !this.dropsReply || given[0].length < 4) return result();
            this.dropsReply = false;
            throw new UnavailableError("the connection broke");
          };
        },
      });
    return { meta: remote("meta", meta), packs: remote("packs", packs) };
  }
}

export class Fleet {
  members = [];
  laptops = [];

  constructor(seed) {
    this.simulation = new Simulation(seed, { isClearText: true });
    this.storage = this.simulation.host("10.0.9.1");
  }

  get nowMs() {
    return this.simulation.clock.nowMs();
  }

  /** Afterwards, the stores must check clean. */
  run(count, scenario) {
    const run = async () => {
      const platform = this.storage.boot();
      this.meta = await DatabaseMetaStore.open(platform.openDatabase("/meta.db"));
      this.packs = new DiskChunkStores(platform.disk, platform.random, "/packs");
      this.members = await Promise.all(Array.from({ length: count }, (_, index) => new Member(this, index).start()));
      await this.wait(2000);
      await scenario(this);
      for (const { host } of this.members) host.kill();
      const checker = new Member(this, 99);
      const own = checker.host.boot();
      const { problems } = await checkServerData(own, "/data", {
        create: true,
        stores: async () => checker.stores(own),
      });
      if (problems.length > 0) throw new Error(problems.join("\n"));
    };
    return this.simulation.clock.run(run(), 24 * 3600_000);
  }

  async laptop(name, via = this.members[0], link = "10MB/s,20ms") {
    const invitation = await via.server.invite(name, { admin: true });
    const host = this.simulation.host(`10.1.0.${this.laptops.length + 1}`, link);
    this.laptops.push(new Laptop(name, host, invitation, DEFAULT_SETTINGS));
    return this.laptops.at(-1).start();
  }

  async ownerOf(laptop, name) {
    const { volumes } = await laptop.client.admin.volumes.list();
    return this.members.find((member) => member.name === volumes.find((volume) => volume.name === name).server);
  }

  wait(ms) {
    return sleep(this.simulation.clock, ms);
  }
}

/** Three servers, of which the last has the volume `v`. Ann was invited by the first, and Bob by the second. */
export function withFleet(name, body, seed = 1) {
  test(name, () =>
    new Fleet(seed).run(3, async (fleet) => {
      const [a, b, c] = fleet.members;
      const [ann, bob] = [await fleet.laptop("ann", a), await fleet.laptop("bob", b)];
      const { admin } = ann.client;
      await admin.volumes.move({ name: "root", server: a.name });
      await admin.volumes.create({ name: "v", path: "v", server: c.name });
      await body({ fleet, a, b, c, ann, bob, admin });
    }),
  );
}
