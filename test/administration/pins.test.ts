import { expect } from "vitest";
import { goOffline, put, tree } from "../support/scenario.js";
import { withTeam } from "./team.js";

const pinsOf = ({ files }) => files.status().pins.map(({ path, isCurrent, problem }) => [path, isCurrent, problem]);

withTeam(
  "a pin in a release passes to the next one, and ends when it is detached",
  async ({ world, ann, bob, admin }) => {
    const release = async (name) => {
      await put(ann, { "bin/tool": name, manual: name });
      await admin.snapshots.create({ path: "", name });
      for (const to of ["whole", "part"]) await admin.volumes.release({ path: "", snapshot: name, to });
      await world.wait(5000);
    };
    await release("1");
    for (const path of ["whole", "part/bin"]) await bob.files.pin(path);
    await world.wait(5000);
    await release("2");
    await goOffline(world, bob);
    expect(await tree(bob, "whole/")).toMatchObject({ "whole/bin/tool": "2", "whole/manual": "2" });
    expect(await bob.files.readFile("part/bin/tool", "utf8")).toBe("2");
    expect((await admin.access.list({ path: "whole" })).rights).toBe("rl");

    bob.cut(false);
    await admin.volumes.detach({ path: "part" });
    await world.wait(30_000);
    expect(pinsOf(bob)).toEqual([["whole", true, undefined]]);
    await bob.files.unpin("whole");
  },
);

withTeam(
  "pins in a snapshot or a volume that is removed do not hold the others up",
  async ({ world, ann, bob, admin }) => {
    await admin.volumes.create({ name: "v", path: "v" });
    await put(ann, { "v/d/file": "text", "v/file": "text", "d/file": "old" });
    for (const path of ["", "v"]) await admin.snapshots.create({ path, name: "s" });
    for (const path of ["d", ".snapshots/s", "v/d", "v/file", "v/.snapshots/s"]) await bob.files.pin(path);
    await world.wait(5000);
    await admin.snapshots.remove({ path: "", name: "s" });
    await admin.volumes.remove({ name: "v", force: true });
    await put(ann, { "d/file": "new" });
    await world.wait(15 * 60_000);
    expect(pinsOf(bob)).toEqual([["d", true, undefined]]);
    await goOffline(world, bob);
    expect(await tree(bob, "d/")).toEqual({ "d/file": "new" });
  },
);
