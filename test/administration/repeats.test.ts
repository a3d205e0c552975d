import { expect, onTestFinished, vi } from "vitest";
import { Rpc } from "../../src/atp/index.js";
import { outcome, put, tree } from "../support/scenario.js";
import { withTeam } from "./team.js";

/** Runs a command so that the server carries out one of its calls, and dies before the reply has arrived. */
async function withoutReply({ world, ann }, method, command) {
  const { call } = Rpc.prototype;
  let restarted: Promise<void> | undefined;
  const restart = async () => {
    ann.host.interface.cut(false, true);
    await world.wait(500);
    await world.stopServer("kill");
    await world.startServer();
    ann.cut(false);
  };
  const spy = vi.spyOn(Rpc.prototype, "call").mockImplementation(function (name, request, options) {
    if (name === method && !request.dryRun) restarted ??= restart();
    return call.call(this, name, request, options);
  });
  onTestFinished(() => spy.mockRestore());
  const result = await command();
  spy.mockRestore();
  expect(restarted).toBeDefined();
  await restarted;
  return result;
}

withTeam("a command whose reply is lost in a restart succeeds, and takes effect once", async (scene) => {
  const { ann, admin } = scene;
  const { volumes, snapshots, people } = admin;
  const repeated = (method, command) => withoutReply(scene, method, command);
  const listed = async () => Object.fromEntries((await volumes.list()).volumes.map((volume) => [volume.name, volume]));
  await repeated("createVolume", () => volumes.create({ name: "old", path: "v" }));
  await repeated("renameVolume", () => volumes.rename({ name: "old", to: "v" }));
  await repeated("detachVolume", () => volumes.detach({ path: "v" }));
  await repeated("attachVolume", () => volumes.attach({ name: "v", path: "v" }));
  for (const [name, lost] of [
    ["1", "release"],
    ["2", "freeze"],
    ["3", "release"],
  ]) {
    await put(ann, { "v/file": name });
    await repeated("makeSnapshot", () => snapshots.create({ path: "v", name }));
    await repeated(lost, () => volumes.release({ path: "v", snapshot: name, to: "tools" }));
  }
  expect(await listed()).toMatchObject({ v: { snapshots: 3 }, tools: { releases: ["v@1", "v@2", "v@3"] } });
  expect(await repeated("rollBack", () => volumes.rollBack({ path: "tools" }))).toEqual({ label: "v@2" });
  expect([(await listed()).tools.releases, await tree(ann, "tools/")]).toEqual([["v@1", "v@2"], { "tools/file": "2" }]);

  expect(await repeated("makeSnapshot", () => outcome(snapshots.create({ path: "v", name: "1" })))).toBe("EEXIST");
  await repeated("removeSnapshot", () => snapshots.remove({ path: "v", name: "1" }));
  await repeated("removeVolume", () => volumes.remove({ name: "tools" }));
  await repeated("changeTeam", () => people.changeTeam({ team: "t", how: "create", members: ["bob"] }));
  await repeated("changeUser", () => people.changeUser({ user: "bob", how: "remove" }));
  expect(await repeated("changeUser", () => outcome(people.changeUser({ user: "bob", how: "remove" })))).toBe("ENOENT");
  expect([Object.keys(await listed()), await people.teams()]).toEqual([["root", "v"], [{ name: "t", members: [] }]]);
});

withTeam("of two attachments of one volume at once, one is refused", async ({ admin }) => {
  await admin.volumes.create({ name: "v" });
  const outcomes = await Promise.all(["a", "b"].map((path) => outcome(admin.volumes.attach({ name: "v", path }))));
  expect(outcomes.sort()).toEqual(["EBUSY", "ok"]);
});
