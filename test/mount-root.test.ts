import { mkdirSync } from "node:fs";
import { expect, it, onTestFinished } from "vitest";
import { mountFileSystem } from "../src/fuse/index.js";
import { Cluster, describeMounted } from "./support/cluster.js";
import { FakeKernel, statOf } from "./support/fake-kernel.js";

/** Root is bound by modes only without its capabilities. */
const UNPRIVILEGED = process.getuid?.() === 0 ? "setpriv --bounding-set=-all --inh-caps=-all" : "";

describeMounted("the root of a new mount", () => {
  async function mounted() {
    const [cluster, scripted] = [new Cluster(), new FakeKernel()];
    const mountPoint = `${cluster.root}/mount`;
    mkdirSync(mountPoint);
    const mount = await mountFileSystem(scripted.fs, { mountPoint, source: "scripted", logger: scripted.logger });
    onTestFinished(() => mount.unmount({ lazy: true }).finally(() => cluster.close()));
    return { scripted, run: (command: string) => cluster.shell(`${UNPRIVILEGED} ${command}`) };
  }

  it.each([
    ["stat -c %s mount/file", "100\n"],
    ["ls mount", "file\nfolder\n"],
  ])("admits `%s` while invalidations overtake its attributes", async (command, output) => {
    const { scripted, run } = await mounted();
    scripted.fs.getattr.mockImplementation(async (id) => {
      await scripted.observer.invalidate("everything");
      return statOf(id);
    });
    expect(await run(command)).toBe(output);
  });

  it("shows each change, before anything in it is used and after", async () => {
    const { scripted, run } = await mounted();
    for (const [mode, use] of [
      ["711", "true"],
      ["751", "ls mount"],
      ["755", "true"],
      ["775", "true"],
    ] as const) {
      scripted.fs.getattr.mockImplementation(async (id) => statOf(id, { mode: Number.parseInt(`40${mode}`, 8) }));
      await scripted.observer.invalidate({ nodes: [1], directories: [] });
      expect(await run("stat -c %a mount")).toBe(`${mode}\n`);
      await run(use);
    }
  });
});
