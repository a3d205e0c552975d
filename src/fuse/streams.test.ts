import { describe, expect, it } from "vitest";
import { FakeKernel, gate, settled } from "../../test/support/fake-kernel.js";
import { MAX_IO_BYTES, Opcode } from "./abi.js";

const MB = 1024 * 1024;

async function opened() {
  const kernel = new FakeKernel();
  const { nodeId } = await kernel.lookup("file");
  const { fh } = await kernel.open(nodeId);
  const read = async (fromMb: number, toMb: number) => {
    for (let at = fromMb * MB; at < toMb * MB; at += MAX_IO_BYTES) {
      await kernel.ask(Opcode.read, nodeId, [fh, BigInt(at), MAX_IO_BYTES, 0]);
      await settled();
    }
  };
  const dropped = () => kernel.notifier.dropRange.mock.calls.map(([, start, end]) => [start / MB, end / MB]);
  return { kernel, nodeId, fh, read, dropped };
}

describe("the pages behind a long run", () => {
  it("are dropped the first time, except at the file's start and the run's end", async () => {
    const { read, dropped } = await opened();
    await read(0, 30);
    await read(0, 30);
    expect(dropped()).toEqual([
      [16, 20],
      [20, 24],
    ]);
  });

  it("do not include what a reader has jumped over", async () => {
    const { read, dropped } = await opened();
    for (const at of [20, 500, 40, 900]) await read(at, at + 2);
    await read(100, 108);
    expect(dropped()).toEqual([[100, 104]]);
  });

  it("go one drop at a time, which a lock that moves the file waits for, and then no more", async () => {
    const { kernel, nodeId, fh, read, dropped } = await opened();
    const drop = gate();
    kernel.notifier.dropRange.mockReturnValueOnce(drop.opened);
    await read(16, 32);
    kernel.generation++;
    const locked = kernel.lock(nodeId, fh);
    expect(await Promise.race([locked, settled()])).toBeUndefined();
    drop.open();
    await locked;
    await read(32, 48);
    expect(dropped()).toEqual([[16, 20]]);
  });
});
