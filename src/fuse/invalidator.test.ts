import { afterEach, beforeEach, describe, expect, it, vi } from "vitest";
import { FakeKernel, FILE, FOLDER, gate, settled, statOf } from "../../test/support/fake-kernel.js";
import type { Stat } from "../cachemgr/file-system.js";
import { Opcode } from "./abi.js";
import { MAX_MISSES, MAX_NAMES } from "./invalidator.js";

const LONG_AGO_MS = 5000;

beforeEach(() => void vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] }));
afterEach(() => void vi.useRealTimers());

describe("invalidation", () => {
  it("finds a file's names through renames and links, and leaves its pages", async () => {
    const kernel = new FakeKernel();
    const file = (await kernel.lookup("file")).nodeId;
    const folder = (await kernel.lookup("folder")).nodeId;
    await kernel.ask(Opcode.rename, 1, [BigInt(folder), "file", "moved"]);
    await kernel.ask(Opcode.link, 1, [BigInt(file), "second"]);
    await kernel.ask(Opcode.link, 1, [BigInt(file), "third"]);
    await kernel.ask(Opcode.unlink, 1, ["second"]);
    vi.advanceTimersByTime(LONG_AGO_MS);
    await kernel.observer.invalidate({ nodes: [FILE], directories: [] });
    expect(kernel.notices.sort()).toEqual([`attributes ${file}`, "expire 1/third", `expire ${folder}/moved`]);
  });

  it("covers a directory's present and missing names, once", async () => {
    const kernel = new FakeKernel();
    for (const name of ["file", "folder", "missing"]) await kernel.lookup(name);
    vi.advanceTimersByTime(LONG_AGO_MS);
    await kernel.observer.invalidate({ nodes: [], directories: [1] });
    expect(kernel.notices.splice(0).sort()).toEqual([
      "attributes 1",
      "detach 1/missing",
      "expire 1/file",
      "expire 1/folder",
    ]);
    await kernel.observer.invalidate({ nodes: [], directories: [1] });
    expect(kernel.notices).toEqual(["attributes 1"]);
  });

  it("on an older kernel, detaches a directory only if it has moved", async () => {
    const kernel = new FakeKernel({ expireOnly: false });
    await kernel.lookup("folder");
    await kernel.observer.invalidate("everything");
    expect(kernel.notices.filter((notice) => notice.includes("folder"))).toEqual([]);
    kernel.names.delete("folder");
    await kernel.observer.invalidate("everything");
    expect(kernel.notices).toContain("detach 1/folder");
  });

  it("outlasts a reply that the kernel has not stored yet", async () => {
    const kernel = new FakeKernel();
    await kernel.lookup("file");
    const folder = (await kernel.lookup("folder")).nodeId;
    await kernel.observer.invalidate({ nodes: [FILE, FOLDER], directories: [] });
    expect(kernel.notices.splice(0)).toEqual(expect.arrayContaining(["detach 1/file", "expire 1/folder"]));
    await vi.advanceTimersByTimeAsync(LONG_AGO_MS);
    expect(kernel.notices).toEqual(expect.arrayContaining([`attributes ${folder}`, "expire 1/folder"]));
  });

  it("does not let the kernel cache what a request learned across an invalidation", async () => {
    const kernel = new FakeKernel();
    const validity = async (changed: number) => {
      const found = gate<Stat>();
      kernel.fs.lookup.mockReturnValueOnce(found.opened);
      const entry = kernel.lookup("file");
      const invalidated = kernel.observer.invalidate({ nodes: [changed], directories: [] });
      found.open(statOf(FILE));
      await invalidated;
      return (await entry).validSeconds;
    };
    expect([await validity(FILE), await validity(1), await validity(FOLDER)]).toEqual([0, 0, 60]);
  });

  it("does not wait for ever for a busy directory, whose names go when it is free", async () => {
    const kernel = new FakeKernel();
    const folder = (await kernel.lookup("folder")).nodeId;
    await kernel.lookup("missing");
    await kernel.lookup("missing", folder);
    const found = gate<Stat>();
    kernel.fs.lookup.mockReturnValueOnce(found.opened);
    const slow = kernel.lookup("slow", folder);
    const invalidated = kernel.observer.invalidate("everything");
    await vi.advanceTimersByTimeAsync(1000);
    await invalidated;
    expect(kernel.notices).toContain("detach 1/missing");
    expect(kernel.notices).not.toContain(`detach ${folder}/missing`);
    found.open(statOf(FILE));
    await slow;
    await settled();
    expect(kernel.notices).toContain(`detach ${folder}/missing`);
  });

  it("bounds the missing names that it tracks", async () => {
    const kernel = new FakeKernel();
    for (let count = 0; count <= MAX_MISSES; count++) await kernel.lookup(`missing-${count}`);
    await settled();
    expect(kernel.session.nodes.missCount).toBeLessThan(MAX_MISSES);
    expect(kernel.notices).toContain("detach 1/missing-0");
  });

  it("has the kernel forget the oldest closed files when it knows too many", async () => {
    const kernel = new FakeKernel();
    const { nodes } = kernel.session;
    await kernel.lookup("folder");
    await kernel.open((await kernel.lookup("file")).nodeId);
    for (let count = 0; count < MAX_NAMES; count++) {
      nodes.bind(nodes.get(1), `old-${count}`, nodes.nodeFor(statOf(100 + count)));
    }
    await kernel.lookup("file");
    await settled();
    expect(nodes.nameCount).toBeLessThan(MAX_NAMES);
    expect(kernel.notices[0]).toBe("detach 1/old-0");
  });

  it("follows a name that is renamed while its invalidation is under way", async () => {
    const kernel = new FakeKernel();
    await kernel.lookup("file");
    await kernel.observer.invalidate({ nodes: [FILE], directories: [] });
    await kernel.ask(Opcode.rename, 1, [1n, "file", "moved"]);
    await settled();
    expect(kernel.notices).toContain("expire 1/moved");
  });
});
