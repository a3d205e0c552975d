import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { pathToFileURL } from "node:url";
import { type Browser, chromium } from "playwright-core";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { type Chart, type Report, reportHtml, reportText } from "./index.js";

const NASTY = `</script><script>window.ran = 1</script><img src=x onerror="window.ran = 1"> '&amp; <!--`;

function chartsOf(name: string): Chart[] {
  const series = [
    { name, values: [0, 2.5, null] },
    { name: "other", values: [3000, Number.NaN, 1] },
  ];
  const base = { title: name, xLabel: name, yLabel: name, series };
  return [
    { ...base, kind: "lines", x: [256, 64, 1024], logX: true, logY: true },
    { ...base, kind: "steps", x: [0, 1, 2] },
    { ...base, kind: "bars", x: [name, "b", "c"] },
    { ...base, kind: "bars", x: [name, "b", "c"], logY: true },
    { ...base, kind: "lines", x: [] },
    { ...base, kind: "bars", x: [], series: [] },
  ];
}

function reportOf(name: string): Report {
  const columns = [{ title: name }, { title: "Time (s)", digits: 1 }];
  const rows = [
    [name, 1234.56],
    ["none", null],
  ];
  const section = { title: name, text: [name], table: { columns, rows }, charts: chartsOf(name) };
  return { title: name, method: [[name, name]], sections: [section] };
}

describe("a report as text", () => {
  it("lines up its tables", () => {
    expect(reportText(reportOf("Run"))).toEqual([
      ...["Run", "  Run: Run", "", "Run", "Run", ""],
      "Run   Time (s)",
      "----  --------",
      "Run    1,234.6",
      "none         -",
    ]);
  });
});

const executablePath = (process.env.PATH ?? "")
  .split(delimiter)
  .flatMap((directory) => ["chromium", "chromium-browser", "google-chrome"].map((name) => join(directory, name)))
  .find(existsSync);
const isSkipped = !executablePath && !process.env.CI;
if (isSkipped) console.warn("Skipping the tests of pages: chromium is not on the path");

describe.skipIf(isSkipped)("a report as a page", () => {
  let directory: string;
  let browser: Browser;
  beforeAll(async () => {
    directory = mkdtempSync(join(tmpdir(), "mfs-report-"));
    writeFileSync(join(directory, "report.html"), reportHtml(reportOf(NASTY)));
    browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  });
  afterAll(async () => {
    await browser?.close();
    rmSync(directory, { recursive: true });
  });

  async function open(width: number) {
    const page = await browser.newPage({ viewport: { width, height: 800 }, colorScheme: "light" });
    const url = pathToFileURL(join(directory, "report.html")).href;
    const troubles: string[] = [];
    page.on("pageerror", (error) => troubles.push(error.message));
    page.on("console", (message) => troubles.push(message.text()));
    page.on("request", (request) => request.url() === url || troubles.push(request.url()));
    await page.goto(url);
    return { page, troubles };
  }

  it("draws its charts, loads nothing, and keeps text as text", async () => {
    const { page, troubles } = await open(1100);
    expect(await page.title()).toBe(NASTY);
    for (const selector of ["h1", "dt", "dd", "h2", "p", "th", "td", "figcaption", ".u-label", ".legend li", ".name"])
      expect(await page.locator(selector).first().textContent(), selector).toBe(NASTY);
    expect(await page.evaluate("[window.ran, document.scripts.length, document.images.length]")).toEqual([
      undefined,
      1,
      0,
    ]);
    const painted = await page.evaluate(`[...document.querySelectorAll("canvas")].map((canvas) =>
      canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.some(Boolean))`);
    expect(painted).toEqual([true, true]);
    const widths = await page.evaluate(`[...document.querySelectorAll(".bars")[0].querySelectorAll("rect")]
      .map((bar) => bar.getAttribute("width"))`);
    expect(widths).toEqual(["0.00%", "100.00%", "0.08%", "0.00%", "0.00%", "0.03%"]);
    expect(troubles).toEqual([]);
  });

  it("fits a phone, and follows the colour scheme", async () => {
    const { page, troubles } = await open(360);
    expect(await page.evaluate("document.documentElement.scrollWidth")).toBe(360);
    const background = () => page.evaluate("getComputedStyle(document.body).backgroundColor");
    expect(await background()).toBe("rgb(255, 255, 255)");
    await page.emulateMedia({ colorScheme: "dark" });
    expect(await background()).toBe("rgb(20, 23, 28)");
    expect(troubles).toEqual([]);
  });
});
