import { mkdtempSync, readdirSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { expect, onTestFinished, test } from "vitest";
import { metricsTokenIn } from "./dashboards.js";
import { parseMountOptions } from "./mount-helper.js";

const logger = { debug() {}, info() {}, warn() {}, error() {} };

test("a fixed port comes with a private token for the metrics, which outlasts the run", () => {
  const directory = mkdtempSync(`${tmpdir()}/mfs-test-`);
  onTestFinished(() => rmSync(directory, { recursive: true }));
  for (const choice of [undefined, 0, "off"] as const)
    expect(metricsTokenIn(directory, choice, logger)).toBeUndefined();
  expect(readdirSync(directory)).toEqual([]);
  const token = metricsTokenIn(directory, 9100, logger);
  expect(token).toMatch(/^[0-9a-f]{32}$/);
  expect(metricsTokenIn(directory, 9101, logger)).toBe(token);
  expect(statSync(`${directory}/metrics.token`).mode & 0o777).toBe(0o600);
});

test("the dashboard takes a port or off, and no other address", () => {
  expect(parseMountOptions("dashboard=9100", false)).toEqual({ dashboard: 9100 });
  expect(parseMountOptions("dashboard=off", false)).toEqual({ dashboard: "off" });
  for (const wrong of ["0.0.0.0:9100", "65536", "-1"])
    expect(() => parseMountOptions(`dashboard=${wrong}`, false)).toThrow(/127\.0\.0\.1 only/);
});
