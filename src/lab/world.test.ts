import { expect, test, vi } from "vitest";
import { noise } from "./workloads/contents.js";
import { World, type WorldOptions } from "./world.js";

/** When a round trip of a file over a lossy link ended, the bytes that it took, and whether they showed the file. */
function transfer(options?: WorldOptions) {
  return new World(1, options).run(async (world) => {
    const data = noise(200_000);
    const link = "256KB/s,20ms,loss=2%,half-duplex";
    const [writer, reader] = [await world.laptop("writer", link), await world.laptop("reader", link)];
    const send = vi.spyOn(writer.host.interface as unknown as { send(datagram: Buffer): void }, "send");
    await writer.files.writeFile("file", data);
    await writer.files.sync();
    expect((await reader.files.readFile("file")).equals(data)).toBe(true);
    const isReadable = send.mock.calls.some(([datagram]) => datagram.includes(data.subarray(0, 8)));
    const bytes = [writer.host.interface.sentBytes, reader.host.interface.receivedBytes];
    return { endMs: world.nowMs, bytes, isReadable };
  });
}

test("a world encrypts unless told not to, which changes no time and no count of bytes", async () => {
  const [usual, clear] = [await transfer(), await transfer({ isClearText: true })];
  expect(usual.isReadable).toBe(false);
  expect(clear).toEqual({ ...usual, isReadable: true });
});
