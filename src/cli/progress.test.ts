import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { Countdown, ProgressBar } from "./progress.js";

beforeEach(() => {
  vi.useFakeTimers();
  vi.stubEnv("TERM", "xterm");
});
afterEach(() => {
  vi.useRealTimers();
  vi.unstubAllEnvs();
});

function barOn(screen: { isTTY?: boolean; columns?: number }) {
  const written: string[] = [];
  const bar = new ProgressBar({ ...screen, write: (text) => written.push(text) }, Date.now);
  const shown = () => written.at(-1)?.replace("\r\x1b[K\x1b[?7l", "").replace("\x1b[?7h", "");
  const advance = (seconds: number, from: number, perSecond: number) => {
    for (let second = 0; second <= seconds; second++) {
      bar.show({ text: "sending", done: from + second * perSecond, total: 1000 });
      vi.advanceTimersByTime(1000);
    }
  };
  return { bar, written, shown, advance };
}

test("a terminal gets a bar, with a time left that follows the recent pace", () => {
  const { bar, written, shown, advance } = barOn({ isTTY: true });
  advance(0, 0, 10);
  expect(shown()).toBe("[--------------------] 0%: sending");
  advance(29, 10, 10);
  expect(shown()).toBe("[######--------------] 30%, 70 s left: sending");
  advance(30, 301, 1);
  expect(shown()).toBe("[######--------------] 33%, 11 min left: sending");
  advance(30, 331, 0);
  expect(shown()).toBe("[######--------------] 33%: sending");
  bar.clear();
  expect(written.at(-1)).toBe("\r\x1b[K");
});

test("a burst is drawn twice, ends on its last step, and fits the terminal", () => {
  const { bar, written, shown } = barOn({ isTTY: true, columns: 20 });
  for (let done = 0; done <= 500; done++) bar.show({ text: "\x1b and a long name", done, total: 1000 });
  vi.advanceTimersByTime(1000);
  expect(written).toHaveLength(2);
  expect(shown()).toBe("50%: \\u001b and a l");
});

test.each([
  ["a pipe", false, "xterm"],
  ["a dumb terminal", true, "dumb"],
])("%s gets a plain line every ten seconds", (_, isTTY, term) => {
  vi.stubEnv("TERM", term);
  const { bar, written, advance } = barOn({ isTTY });
  advance(25, 0, 10);
  bar.clear();
  expect(written).toEqual(["mfs: 10%, 90 s left: sending\n", "mfs: 20%, 80 s left: sending\n"]);
});

test("a countdown never goes backwards, though more work comes", () => {
  const countdown = new Countdown();
  const steps = [100, 60, 90, 0].map((left) => countdown.step("", left));
  expect(steps.map(({ done, total }) => `${done}/${total}`)).toEqual(["0/100", "40/100", "40/130", "130/130"]);
});
