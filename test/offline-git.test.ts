import * as fs from "node:fs";
import { expect, it } from "vitest";
import { SeededRandom } from "../src/platform/simulated/seeded-random.js";
import { Cluster, describeMounted, waitFor } from "./support/cluster.js";
import { Relay } from "./support/relay.js";

const SEED = Number(process.env.MFS_SEED ?? 1);
const CUTS = Number(process.env.MFS_CUTS ?? 3);
const COMMITS = 4;
const FILES = 3;
const FILE_BYTES = 6000;
/** Each file travels twice, in the working tree and as an object, and does not compress. So the drain is longer. */
const DRAIN_BYTES = 2 * COMMITS * FILES * FILE_BYTES;
const GIT = "export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1 GIT_OPTIONAL_LOCKS=0";

async function setUp() {
  const cluster = await Cluster.serving();
  const relay = await Relay.to(cluster);
  const [laptop, office] = await Promise.all([relay.mount("laptop"), cluster.mount("office")]);
  const random = new SeededRandom(SEED);
  const git = (repository: string, script: string) => cluster.shell(`${GIT}; cd ${repository}; ${script}`);

  async function commit(name: string, count: number): Promise<void> {
    for (let made = 0; made < count; made++) {
      for (let file = 0; file < FILES; file++)
        fs.writeFileSync(`${laptop.path}/${name}/file-${made}-${file}`, random.bytes(FILE_BYTES));
      await git(`laptop/${name}`, "git add -A; git -c user.name=Ann -c user.email=ann@example.org commit -qm work");
    }
  }

  return {
    relay,
    laptop,
    async create(name: string): Promise<void> {
      await git("laptop", `git init -q --template= -b main ${name}`);
      await commit(name, 1);
      await laptop.sync();
    },
    async commitOffline(name: string): Promise<void> {
      relay.cut();
      await commit(name, COMMITS);
    },
    async drainUntilCut(): Promise<void> {
      relay.open(1 + random.below(DRAIN_BYTES));
      await waitFor("the cut", () => relay.isCut);
    },
    /** The office must find a sound repository, at one of the laptop's commits. Returns how many it lacks. */
    async commitsBehind(name: string): Promise<number> {
      expect(await git(`${office.path}/${name}`, "git fsck --full --no-dangling 2>&1")).toBe("");
      const head = (await git(`office/${name}`, "git rev-parse HEAD")).trim();
      const history = (await git(`laptop/${name}`, "git rev-list HEAD")).split("\n");
      expect(history).toContain(head);
      return history.indexOf(head);
    },
  };
}

describeMounted(`git commits made offline, with the link cut in the drain (seed ${SEED}),`, () => {
  const timeout = 60_000 + CUTS * 30_000;

  it("are sound for a colleague whose first look comes after the cut", { timeout }, async () => {
    const world = await setUp();
    for (let cut = 0; cut < CUTS; cut++) {
      const name = `repository-${cut}`;
      await world.create(name);
      await world.commitOffline(name);
      await world.drainUntilCut();
      expect(await world.commitsBehind(name)).toBeLessThanOrEqual(COMMITS);
      world.relay.open();
      await world.laptop.sync();
      expect(await world.commitsBehind(name)).toBe(0);
    }
  });

  it("are sound for a colleague who has been reading all along", { timeout }, async () => {
    const world = await setUp();
    await world.create("repository");
    expect(await world.commitsBehind("repository")).toBe(0);
    for (let cut = 0; cut < CUTS; cut++) {
      await world.commitOffline("repository");
      await world.drainUntilCut();
      await world.commitsBehind("repository");
    }
    world.relay.open();
    await world.laptop.sync();
    expect(await world.commitsBehind("repository")).toBe(0);
    expect((await world.laptop.status()).conflicts).toEqual([]);
  });
});

describeMounted("offline", () => {
  it("df and stat of the mount answer, also after a start without a server", async () => {
    const cluster = await Cluster.serving();
    const laptop = await cluster.mount("laptop");
    const look = "df --output=fstype laptop | tail -1; stat -c %F laptop";
    cluster.server.signal("SIGSTOP");
    expect(await cluster.shell(look)).toBe("fuse.mfs\ndirectory\n");
    await laptop.kill();
    await laptop.mount();
    expect(await cluster.shell(look)).toBe("fuse.mfs\ndirectory\n");
  });
});
