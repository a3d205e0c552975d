import { expect, test } from "vitest";
import { DATA_DIRECTORY, World } from "../../src/lab/world.js";
import { checkServerData } from "../../src/server/index.js";
import { FAST } from "../support/scenario.js";

/** A test with the administrator Ann and the user Bob, after which the server's data must check clean. */
export function withTeam(name, body, limitMs = 30 * 24 * 3600_000) {
  test(name, () =>
    new World(1).run(async (world) => {
      const ann = await world.laptop("ann", FAST, {}, { admin: true });
      const bob = await world.laptop("bob", FAST);
      await body({ world, ann, bob, admin: ann.client.admin });
      await world.stopServer("close");
      expect((await checkServerData(world.serverHost.boot(), DATA_DIRECTORY)).problems).toEqual([]);
      expect(
        [world.serverHost, ann.host, bob.host].flatMap(({ logs }) => logs.filter(({ level }) => level === "error")),
      ).toEqual([]);
    }, limitMs),
  );
}

export function packBytes(world) {
  const { disk } = world.serverHost.boot();
  const packs = world.serverHost.disk.paths(`${DATA_DIRECTORY}/packs`).filter((path) => path.endsWith(".pack"));
  return packs.reduce((sum, path) => sum + disk.sizeOf(path), 0);
}
