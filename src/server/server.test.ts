import { describe, expect, it } from "vitest";
import { DATA, LISTEN, scenario } from "../../test/server/harness.js";
import { decode } from "../atp/index.js";
import { readWholeFile, replaceFile } from "../platform/disk.js";
import { ROOT_ID } from "../protocol/ids.js";
import { INVITATION_MS } from "../protocol/limits.js";
import { checkServerData, createInvitation, startServer } from "./index.js";

const refusal = (connecting) =>
  connecting.then(
    () => "accepted",
    (error) => decode(error.payload).reason,
  );

describe("the data folder", () => {
  const startOn = (world, dataDirectory, port = 7601) =>
    startServer(world.host.boot(), { dataDirectory, listen: { ...LISTEN, port } });

  it(
    "takes one server at a time, on a free port",
    scenario(async ({ world }) => {
      await expect(startOn(world, DATA)).rejects.toThrow(/already using \/data/);
      await expect(checkServerData(world.host.boot(), DATA)).rejects.toThrow(/already using/);
      await expect(startOn(world, "/other", LISTEN.port)).rejects.toThrow(/port is in use/);
      await (await startOn(world, "/other")).close();
    }),
  );

  it.each([
    ["notes.txt", "mine", /not an MFS server's data/],
    ["format", "mfs server data, format 3\n", /format 3.*upgrade/],
  ])("is left untouched if it holds %s", (name, text, message) =>
    scenario(async ({ world }) => {
      const { disk } = world.host.boot();
      disk.makeDirectory("/other");
      await replaceFile(disk, `/other/${name}`, Buffer.from(text));
      await expect(startOn(world, "/other")).rejects.toThrow(message);
      expect(disk.list("/other")).toEqual([name]);
    })(),
  );

  it(
    "goes from format 1 to 2 when it is served, and not when it is checked",
    scenario(async ({ world, a }) => {
      await a.write(ROOT_ID, "f", "kept");
      await world.server.close();
      const format = () => readWholeFile(world.host.boot().disk, `${DATA}/format`).toString();
      await replaceFile(world.host.boot().disk, `${DATA}/format`, Buffer.from("mfs server data, format 1\n"));
      expect((await checkServerData(world.host.boot(), DATA)).problems).toEqual([]);
      expect(format()).toBe("mfs server data, format 1\n");
      await world.start();
      expect(await (await a.connect()).tree()).toEqual({ f: "kept" });
      await world.server.close();
      expect(format()).toBe("mfs server data, format 2\n");
      await world.start();
    }),
  );

  it(
    "is refused without its key",
    scenario(
      async ({ world }) => {
        await world.server.close();
        world.host.boot().disk.remove(`${DATA}/key`);
        await expect(world.start()).rejects.toThrow(/key .* is missing/);
      },
      { damaging: true },
    ),
  );
});

describe("admission", () => {
  it(
    "sees an invitation from another process at once, and gives it to one key",
    scenario(async ({ world, a }) => {
      const invitation = await createInvitation(world.host.boot(), { dataDirectory: DATA, user: "ann" });
      const [first, second] = [await world.invite("../a", invitation), await world.invite("a", invitation)];
      expect((await first.connect()).welcome).toMatchObject({
        device: 3,
        user: "ann",
        deviceName: "a-2",
        run: a.welcome.run,
        dataId: a.welcome.dataId,
      });
      expect(await refusal(second.connect())).toBe("used-token");
      expect((await first.connect()).welcome.device).toBe(3);
    }),
  );

  it(
    "refuses a wrong token, an old one and another protocol",
    scenario(async ({ world, a }) => {
      const stranger = await world.invite("c", { ...a.invitation, token: Buffer.alloc(16) });
      expect(await refusal(stranger.connect())).toBe("unknown-token");
      expect(await refusal(a.connect({ protocol: 2 }))).toBe("protocol");
      const late = await world.invite("d");
      await world.server.close();
      await world.sleep(INVITATION_MS + 1000);
      await world.start();
      expect([await refusal(late.connect()), await refusal(a.connect())]).toEqual(["expired-token", "accepted"]);
    }),
  );

  it(
    "needs a user's name, and a server or an address",
    scenario(async ({ world }) => {
      await expect(world.server.invite("no good")).rejects.toThrow(/not a user name/);
      const options = { dataDirectory: "/new", user: "ann" };
      await expect(createInvitation(world.host.boot(), options)).rejects.toThrow(/holds no server's data/);
      expect(await createInvitation(world.host.boot(), { ...options, host: "files" })).toMatchObject({
        host: "files",
        port: 7600,
      });
    }),
  );
});

describe("a restart", () => {
  it(
    "does not let an update take effect twice",
    scenario(async ({ world, a, b }) => {
      await b.write(ROOT_ID, "f", "from b");
      const file = a.create(ROOT_ID, "f");
      const store = a.store(file, "from a");
      const { outcomes } = await a.commit([file, store]);
      await b.commit([b.remove({ ...file, name: (await b.grant(file.id)).node.name }, [store.id])]);
      world.host.powerOff();
      await world.start();
      expect((await a.connect()).welcome.highestId).toBe(store.id);
      const again = await a.commit([file, store]);
      expect([again.outcomes, again.gone]).toEqual([outcomes, [file.id]]);

      await world.idle(2, [a], { floor: store.id + 1 });
      world.host.powerOff();
      await world.start();
      expect(await (await a.connect()).outcomes(file, store)).toEqual(["EINVAL", "EINVAL"]);
      expect(await a.tree()).toEqual({ f: "from b" });
    }),
  );

  it.each([1, 2, 3, 4, 5])("after a power cut keeps all that was acknowledged or shown, seed %i", (seed) =>
    scenario(
      async ({ world, a, b }) => {
        world.host.disk.syncMs = 30;
        const promised = {};
        const writer = async (name) => {
          for (let index = 0; ; index++) {
            await a.write(ROOT_ID, `${name}${index}`, `text ${name}${index}`);
            promised[`${name}${index}`] = `text ${name}${index}`;
          }
        };
        const reader = async () => {
          for (;;) for (const [name] of (await b.list(ROOT_ID)).entries) promised[name] = `text ${name}`;
        };
        const stopped = Promise.allSettled([writer("p"), writer("q"), writer("r"), reader()]);
        await world.sleep(400 + world.random.below(400));
        world.host.powerOff();
        await world.start();
        await stopped;
        expect(Object.keys(promised).length).toBeGreaterThan(3);
        expect(await (await a.connect()).tree()).toMatchObject(promised);
      },
      { seed },
    )(),
  );

  it(
    "calls holders back at their latest address, and makes readers wait for their marks",
    scenario(async ({ world, a, b }) => {
      const file = await a.write(ROOT_ID, "f", "old");
      const store = a.store(file, "new", [file.version]);
      a.answers.pull = () => a.commit([store]).then(() => ({ invalidations: a.invalidations, marks: [] }));
      a.host.interface.roam("10.0.2.1");
      await world.idle(1, [a, b]);
      a.connection.onClose(async () => {
        await world.sleep(1000);
        await (await a.connect({ caughtUp: false })).invalidate([{ node: file.id, upTo: store.id }], {
          caughtUp: true,
        });
      });
      world.host.powerOff();
      await world.start();
      expect(await (await b.connect()).text(file.id)).toBe("new");
    }),
  );

  it(
    "waits only once for a holder that stays away",
    scenario(async ({ world, a, b }) => {
      a.host.kill();
      world.host.kill();
      await world.start();
      await b.connect();
      const [[, firstMs], [, secondMs]] = [
        await world.timed(() => b.list(ROOT_ID)),
        await world.timed(() => b.list(ROOT_ID)),
      ];
      expect(firstMs).toBeGreaterThan(2500);
      expect(firstMs).toBeLessThan(3100);
      expect(secondMs).toBeLessThan(100);
    }),
  );
});
