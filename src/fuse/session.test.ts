import { constants } from "node:os";
import { describe, expect, it, vi } from "vitest";
import { FakeKernel, FILE, type Field, gate, settled, statOf } from "../../test/support/fake-kernel.js";
import { SeededRandom } from "../platform/simulated/seeded-random.js";
import { FsError } from "../protocol/errors.js";
import { Opcode } from "./abi.js";
import { MAX_NAMES_AHEAD } from "./directory-operations.js";

const { EINTR, EINVAL, EIO, ENAMETOOLONG, ENOSPC, ENOSYS, ENOTCONN, ENOTSUP, ERANGE } = constants.errno;

function untilInterrupted(caller?: { signal?: AbortSignal }): Promise<never> {
  return new Promise((_, reject) => caller?.signal?.addEventListener("abort", () => reject(new FsError("EINTR"))));
}

async function list(kernel: FakeKernel, fh: bigint, offset: number, room: number) {
  const { body } = await kernel.ask(Opcode.readdirplus, 1, [fh, BigInt(offset), room, 0]);
  const entries: [name: string, nextOffset: number][] = [];
  for (let at = 0; at < body.length; at += 152 + ((body.readUInt32LE(at + 144) + 7) & ~7)) {
    const name = body.toString("latin1", at + 152, at + 152 + body.readUInt32LE(at + 144));
    entries.push([name, body.readUInt32LE(at + 136)]);
  }
  return entries;
}

describe("a FUSE session", () => {
  it("lists a directory that keeps changing without looking up each name", async () => {
    const kernel = new FakeKernel();
    for (let index = 0; index < 50; index++) kernel.names.set(`new${index}`, 100 + index);
    kernel.fs.lookup.mockImplementation(async (_, name) => statOf(kernel.names.get(name)!, { validMs: 0 }));
    const fh = (await kernel.ask(Opcode.opendir, 1, [0, 0])).body.readBigUInt64LE(0);
    expect(await list(kernel, fh, 0, 32_768)).toHaveLength(54);
    expect(kernel.fs.lookup).toHaveBeenCalledTimes(1);
  });

  it("refuses what it does not know or cannot parse", async () => {
    const kernel = new FakeKernel();
    expect((await kernel.ask(999, 1)).errno).toBe(ENOSYS);
    expect((await kernel.ask(Opcode.getattr, 1)).errno).toBe(EINVAL);
    expect((await kernel.ask(Opcode.lookup, 1, [Buffer.from("no end")])).errno).toBe(EINVAL);
    expect((await kernel.ask(Opcode.lookup, 1, ["x".repeat(256)])).errno).toBe(ENAMETOOLONG);
    expect((await kernel.ask(Opcode.rename2, 1, [1n, 2, 0, "a", "b"])).errno).toBe(EINVAL);
  });

  it("passes on the errors that are meant for programs, and no others", async () => {
    const kernel = new FakeKernel();
    const errnoFor = async (error: Error) => {
      kernel.fs.lookup.mockRejectedValueOnce(error);
      return (await kernel.ask(Opcode.lookup, 1, ["a"])).errno;
    };
    expect(await errnoFor(new FsError("EHOSTDOWN"))).toBe(112);
    expect(await errnoFor(Object.assign(new Error("the cache's disk"), { code: "ENOSPC" }))).toBe(ENOSPC);
    expect(kernel.logger.error).not.toHaveBeenCalled();
    expect(await errnoFor(Object.assign(new Error("a cache file"), { code: "ENOENT" }))).toBe(EIO);
    expect(kernel.logger.error).toHaveBeenCalledOnce();
  });

  it("encodes a time before 1970 with positive nanoseconds", async () => {
    const kernel = new FakeKernel();
    kernel.fs.getattr.mockResolvedValueOnce(statOf(1, { mtimeNs: -1n }));
    const { body } = await kernel.ask(Opcode.getattr, 1, [0, 0, 0n]);
    expect([body.readBigInt64LE(48), body.readUInt32LE(68)]).toEqual([-1n, 999_999_999]);
  });

  it("answers size probes and short buffers for extended attributes", async () => {
    const kernel = new FakeKernel();
    expect((await kernel.ask(Opcode.getxattr, 1, [0, 0, "user.a"])).body.readUInt32LE(0)).toBe(5);
    expect((await kernel.ask(Opcode.getxattr, 1, [4, 0, "user.a"])).errno).toBe(ERANGE);
    expect((await kernel.ask(Opcode.listxattr, 1, [7, 0])).body.toString()).toBe("user.a\0");
    expect((await kernel.ask(Opcode.getxattr, 1, [0, 0, "system.posix_acl_access"])).errno).toBe(ENOTSUP);
  });

  it("says that SELinux labels are not supported, unless the file has one", async () => {
    const kernel = new FakeKernel();
    const errnoFor = async (name: string) => (await kernel.ask(Opcode.getxattr, 1, [0, 0, name])).errno;
    expect(await errnoFor("security.selinux")).toBe(0);
    vi.spyOn(kernel.fs, "getXattr").mockResolvedValue(undefined);
    expect([await errnoFor("security.selinux"), await errnoFor("user.a")]).toEqual([ENOTSUP, constants.errno.ENODATA]);
  });

  it("gives attributes only so far ahead of a program's lookups, and every name", async () => {
    const kernel = new FakeKernel();
    for (let index = 0; index < MAX_NAMES_AHEAD + 1000; index++) kernel.names.set(`f${index}`, 100 + index);
    const fh = (await kernel.ask(Opcode.opendir, 1, [0, 0])).body.readBigUInt64LE(0);
    let listed = 0;
    while (listed < MAX_NAMES_AHEAD + 500) listed += (await list(kernel, fh, listed, 32_768)).length;
    expect(kernel.fs.lookup.mock.calls.length).toBe(MAX_NAMES_AHEAD);
    await kernel.lookup("file");
    const { length } = await list(kernel, fh, listed, 32_768);
    expect(kernel.fs.lookup.mock.calls.length).toBe(MAX_NAMES_AHEAD + 1 + length);
  });

  it("keeps a listing's offsets while names vanish, and lists afresh after a rewind", async () => {
    const kernel = new FakeKernel();
    const fh = (await kernel.ask(Opcode.opendir, 1, [0, 0])).body.readBigUInt64LE(0);
    expect(await list(kernel, fh, 0, 330)).toEqual([
      [".", 1],
      ["..", 2],
    ]);
    expect(kernel.fs.lookup).not.toHaveBeenCalled();
    kernel.names.delete("file");
    kernel.names.set("new", 40);
    expect(await list(kernel, fh, 2, 4096)).toEqual([["folder", 4]]);
    kernel.fs.lookup.mockRejectedValueOnce(new FsError("EHOSTDOWN"));
    expect((await list(kernel, fh, 0, 4096)).map(([name]) => name)).toEqual([".", "..", "folder", "new"]);
  });

  it("frees a node when its last lookup is forgotten", async () => {
    const kernel = new FakeKernel();
    const { nodeId } = await kernel.lookup("file");
    await kernel.lookup("file");
    const folder = await kernel.lookup("folder");
    await kernel.lookup("missing", folder.nodeId);
    kernel.tell(Opcode.forget, nodeId, [1n]);
    expect(kernel.session.nodes.size).toBe(3);
    kernel.tell(Opcode.batchForget, 0, [2, 0, BigInt(nodeId), 1n, BigInt(folder.nodeId), 1n]);
    const { nodes } = kernel.session;
    expect([nodes.size, nodes.missCount, nodes.of(FILE), nodes.get(1).children?.size]).toEqual([1, 0, [], 0]);
  });

  it("answers an interrupted request", async () => {
    const kernel = new FakeKernel();
    kernel.fs.lookup.mockImplementationOnce((_directory, _name, caller) => untilInterrupted(caller));
    const answer = kernel.ask(Opcode.lookup, 1, ["slow"]);
    kernel.tell(Opcode.interrupt, 0, [kernel.lastUnique]);
    expect((await answer).errno).toBe(EINTR);
  });

  it("leaves a write's data alone until the write has settled", async () => {
    const kernel = new FakeKernel();
    const { nodeId } = await kernel.lookup("file");
    const { fh } = await kernel.open(nodeId, 2);
    const room = gate();
    let written = "";
    kernel.handles[0]!.write.mockImplementationOnce(async (data) => {
      await room.opened;
      written = data.toString();
    });
    const answer = kernel.write(nodeId, fh, 0);
    await settled();
    room.open();
    await answer;
    expect(written).toBe("data");
  });

  it("ends waiting requests and releases open files when it closes", async () => {
    const kernel = new FakeKernel();
    const { nodeId } = await kernel.lookup("file");
    const { fh } = await kernel.open(nodeId, 2);
    kernel.handles[0]!.lock.mockImplementationOnce((_lock, _wait, caller) => untilInterrupted(caller));
    const answer = kernel.lock(nodeId, fh);
    await kernel.session.close();
    expect((await answer).errno).toBe(EINTR);
    expect(kernel.handles[0]!.release).toHaveBeenCalledOnce();
    expect((await kernel.open(nodeId)).errno).toBe(ENOTCONN);
  });

  it.each([1, 2, 3])("answers every random request once, with no defect (seed %i)", async (seed) => {
    const random = new SeededRandom(seed);
    const kernel = new FakeKernel();
    const silent: number[] = [Opcode.forget, Opcode.batchForget, Opcode.interrupt];
    const field = (): Field =>
      random.pick<Field>([
        BigInt(random.below(6)),
        BigInt(random.below(6)),
        random.below(8),
        random.below(2 ** 32),
        2n ** 64n - 1n,
        random.pick(["file", "folder", "", "..", "a/b", "x".repeat(300)]),
        Buffer.from(Array.from({ length: random.below(40) }, () => random.below(256))),
      ]);
    const succeeded = new Set<number>();
    for (let count = 0; count < 8000; count++) {
      const opcode = random.below(54);
      const nodeId = random.pick([0, ...kernel.session.nodes.all().map((node) => node.nodeId)]);
      const fields = Array.from({ length: random.below(14) }, field);
      if (random.below(500) === 0) kernel.generation++;
      if (silent.includes(opcode)) kernel.tell(opcode, nodeId, fields);
      else if ((await kernel.ask(opcode, nodeId, fields)).errno === 0) succeeded.add(opcode);
    }
    expect(kernel.logger.error.mock.calls).toEqual([]);
    expect(kernel.unexpectedReplies).toEqual([]);
    expect(succeeded.size).toBeGreaterThan(20);
  });
});
