import { constants as files } from "node:fs";
import { constants } from "node:os";
import { describe, expect, it, vi } from "vitest";
import { FakeKernel, FILE, gate, settled, statOf } from "../../test/support/fake-kernel.js";
import { FsError } from "../protocol/errors.js";
import { Opcode, OpenReplyFlag, READ_HAS_LOCK_OWNER, SetattrFlag, WriteFlag } from "./abi.js";

const { ESTALE } = constants.errno;

/** A node of generation 1, after generation 2 has replaced it. */
async function replacedFile({ isOpen }: { isOpen: boolean }) {
  const kernel = new FakeKernel();
  const { nodeId } = await kernel.lookup("file");
  const { fh } = isOpen ? await kernel.open(nodeId, files.O_RDWR) : { fh: 0n };
  kernel.generation = 2;
  return { kernel, nodeId, fh };
}

describe("generations in the kernel's cache", () => {
  it("gives a new generation a new node, while the open one answers for its own", async () => {
    const { kernel, nodeId } = await replacedFile({ isOpen: true });
    const fresh = await kernel.lookup("file");
    expect(fresh.nodeId).not.toBe(nodeId);
    expect([await kernel.size(nodeId), await kernel.size(fresh.nodeId)]).toEqual([100, 200]);
    await kernel.ask(Opcode.setattr, nodeId, [SetattrFlag.mode, Buffer.alloc(84)]);
    expect(kernel.handles[0]!.setattr).toHaveBeenCalledOnce();
    expect(kernel.fs.setattr).not.toHaveBeenCalled();
    kernel.fs.getattr.mockRejectedValue(new FsError("ESTALE"));
    expect(await kernel.size(nodeId)).toBe(100);
  });

  it("rebinds a closed node, and drops its pages before it is next opened", async () => {
    const { kernel, nodeId } = await replacedFile({ isOpen: false });
    expect(await kernel.size(nodeId)).toBe(200);
    expect((await kernel.open(nodeId)).errno).toBe(0);
    expect(kernel.notices).toEqual([`pages ${nodeId}`]);
  });

  it("refuses an open of the wrong generation once for each thread", async () => {
    const { kernel, nodeId } = await replacedFile({ isOpen: false });
    expect((await kernel.open(nodeId, 0, 7)).errno).toBe(ESTALE);
    expect((await kernel.open(nodeId, 0, 8)).errno).toBe(ESTALE);
    expect(kernel.handles.map((handle) => handle.release.mock.calls.length)).toEqual([1, 1]);
    const retry = await kernel.open(nodeId, 0, 7);
    expect([retry.errno, retry.flags & OpenReplyFlag.directIo]).toEqual([0, 0]);
    expect(kernel.notices).toEqual([`pages ${nodeId}`]);
  });

  it("serves the retry directly when the node is in use, and keeps its pages of one generation", async () => {
    const { kernel, nodeId } = await replacedFile({ isOpen: true });
    await kernel.open(nodeId);
    const { fh, flags } = await kernel.open(nodeId);
    expect(flags & OpenReplyFlag.directIo).not.toBe(0);
    const read = async (readFlags: number) => (await kernel.ask(Opcode.read, nodeId, [fh, 0n, 1, readFlags])).body[0];
    expect([await read(READ_HAS_LOCK_OWNER), await read(0)]).toEqual([2, 1]);
    expect(kernel.notices).toEqual([]);
  });

  it("makes a synchronous write durable itself, where the kernel would not ask", async () => {
    const { kernel, nodeId, fh: paged } = await replacedFile({ isOpen: true });
    await kernel.open(nodeId, files.O_RDWR);
    const { fh } = await kernel.open(nodeId, files.O_RDWR);
    const syncs = () => kernel.handles.reduce((sum, handle) => sum + handle.fsync.mock.calls.length, 0);
    await kernel.write(nodeId, paged, 0, files.O_SYNC);
    await kernel.write(nodeId, fh, 0);
    expect(syncs()).toBe(0);
    for (const flags of [files.O_SYNC, files.O_DSYNC]) await kernel.write(nodeId, fh, 0, flags);
    expect(syncs()).toBe(2);
  });

  it("has the kernel forget a set-ID mode that a write has cleared", async () => {
    const { kernel, nodeId, fh } = await replacedFile({ isOpen: true });
    const write = () => kernel.ask(Opcode.write, nodeId, [fh, 0n, 1, WriteFlag.killSetId, 0n, 0, 0, Buffer.from("x")]);
    await write();
    expect(kernel.notices).toEqual([]);
    kernel.handles[0]!.stat = () => statOf(FILE, { generation: 1, mode: 0o104755 });
    await write();
    expect(kernel.handles[0]!.setattr).toHaveBeenCalledWith({ permissions: 0o755 }, expect.anything());
    expect(kernel.notices).toEqual([`attributes ${nodeId}`]);
  });

  it("never truncates a file and then refuses it", async () => {
    const busy = await replacedFile({ isOpen: true });
    expect((await busy.kernel.open(busy.nodeId, files.O_WRONLY | files.O_TRUNC)).errno).toBe(ESTALE);
    expect(busy.kernel.fs.open).toHaveBeenCalledOnce();
    const idle = await replacedFile({ isOpen: false });
    expect((await idle.kernel.open(idle.nodeId, files.O_WRONLY | files.O_TRUNC)).errno).toBe(0);
    expect(idle.kernel.handles[0]!.release).not.toHaveBeenCalled();
  });

  it("answers a lock that changes the generation only when the old pages have gone", async () => {
    const { kernel, nodeId, fh } = await replacedFile({ isOpen: true });
    const dropped = gate();
    kernel.notifier.dropPages.mockReturnValueOnce(dropped.opened);
    const answered = vi.fn();
    const lock = kernel.lock(nodeId, fh).then(answered);
    await settled();
    expect(answered).not.toHaveBeenCalled();
    dropped.open();
    await lock;
    expect(await kernel.size(nodeId)).toBe(200);
  });

  it("appends at the true end after a lock, and drops pages only if that has spoiled some", async () => {
    const { kernel, nodeId, fh } = await replacedFile({ isOpen: true });
    await kernel.lock(nodeId, fh);
    await kernel.write(nodeId, fh, 100, files.O_APPEND);
    expect(kernel.handles[0]!.write.mock.calls[0]![1]).toBe("end");
    expect(kernel.notices.splice(0)).toEqual([`pages ${nodeId}`, `extend ${nodeId} to 200`]);
    await kernel.ask(Opcode.read, nodeId, [fh, 0n, 1, 0]);
    await kernel.write(nodeId, fh, 104, files.O_APPEND);
    expect(kernel.notices).toEqual([`pages ${nodeId}`]);
  });

  it("shows the kernel the new end of a file that is open for appending, once", async () => {
    const kernel = new FakeKernel();
    const { nodeId } = await kernel.lookup("file");
    const { fh } = await kernel.open(nodeId, files.O_WRONLY | files.O_APPEND);
    kernel.generation = 2;
    await kernel.lock(nodeId, fh);
    await kernel.lock(nodeId, fh);
    expect(kernel.notices).toEqual([`pages ${nodeId}`, `extend ${nodeId} to 200`]);
  });

  it("keeps two nodes of one generation in step", async () => {
    const { kernel, nodeId, fh } = await replacedFile({ isOpen: true });
    const twin = await kernel.lookup("file");
    const twinFile = await kernel.open(twin.nodeId);
    await kernel.lock(nodeId, fh);
    kernel.notices.length = 0;
    await kernel.write(nodeId, fh, 0);
    await kernel.write(nodeId, fh, 4);
    await kernel.lock(twin.nodeId, twinFile.fh);
    expect(kernel.notices.splice(0)).toEqual([`attributes ${twin.nodeId}`, `pages ${twin.nodeId}`]);
    kernel.generation = 3;
    await kernel.lock(nodeId, fh);
    expect(kernel.notices.sort()).toEqual([`extend ${nodeId} to 300`, `pages ${nodeId}`, `pages ${twin.nodeId}`]);
  });

  it("skips a reader's flush only until the file has had a record lock", async () => {
    const kernel = new FakeKernel();
    const { nodeId } = await kernel.lookup("file");
    const before = await kernel.open(nodeId);
    await kernel.lock(nodeId, before.fh);
    const after = await kernel.open(nodeId);
    expect([before, after].map(({ flags }) => (flags & OpenReplyFlag.noFlush) !== 0)).toEqual([true, false]);
  });
});
