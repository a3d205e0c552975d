import { EventEmitter } from "node:events";
import { afterEach, beforeEach, describe, expect, it, vi } from "vitest";
import { NotifyCode } from "./abi.js";
import { ThreadNotifier } from "./notifier.js";

/** Threads whose writes of names block until they are let go, as on a locked directory. */
const threads = vi.hoisted(() => ({ started: 0, blocked: [] as (() => void)[] }));

vi.mock("node:worker_threads", () => ({
  Worker: class extends EventEmitter {
    readonly threadId = ++threads.started;

    postMessage(messages: Buffer) {
      const finish = () => void this.emit("message");
      if (messages.readUInt32LE(4) === NotifyCode.invalidateEntry) threads.blocked.push(finish);
      else queueMicrotask(finish);
    }

    async terminate() {}
  },
}));

const logger = { debug() {}, info() {}, warn() {}, error() {} };
const names = [{ name: "a", expireOnly: true }];

beforeEach(() => {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  Object.assign(threads, { started: 0, blocked: [] });
});
afterEach(() => void vi.useRealTimers());

describe("the notifier", () => {
  it("needs one thread while nothing blocks", async () => {
    const notifier = new ThreadNotifier(3, logger);
    await Promise.all([notifier.dropAttributes([1, 2]), notifier.dropPages(2), notifier.dropPages(3)]);
    await vi.advanceTimersByTimeAsync(1000);
    expect(threads.started).toBe(1);
  });

  it("drops pages and attributes however many directories are locked", async () => {
    const notifier = new ThreadNotifier(3, logger);
    for (let directory = 1; directory <= 20; directory++) void notifier.dropNames(directory, names);
    await vi.advanceTimersByTimeAsync(1000);
    const dropped = vi.fn();
    void Promise.all([notifier.dropPages(30), notifier.dropAttributes([31])]).then(dropped);
    await vi.advanceTimersByTimeAsync(1000);
    expect(dropped).toHaveBeenCalled();
    expect(threads.started).toBe(4);
  });

  it("closes only when no thread is still writing", async () => {
    const notifier = new ThreadNotifier(3, logger);
    const drops = [notifier.dropNames(1, names), notifier.dropNames(2, names)];
    const closed = vi.fn();
    const closing = notifier.close().then(closed);
    await vi.advanceTimersByTimeAsync(1000);
    expect(closed).not.toHaveBeenCalled();
    threads.blocked.pop()!();
    await Promise.all([closing, ...drops]);
    expect(threads.blocked).toEqual([]);
  });
});
