import { once } from "node:events";
import { existsSync, readFileSync, statSync } from "node:fs";
import { readdir, readFile, writeFile } from "node:fs/promises";
import { type AddressInfo, createServer } from "node:net";
import { chromium, type Page } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import { Cluster, describeMounted, MFS, waitFor } from "./support/cluster.js";

const CHROMIUM = "/usr/bin/chromium";
const LINK = /http:\/\/127\.0\.0\.1:\d+\/[0-9a-f]{32}\//;
const MARKUP = ["<script>", '<img src=x onerror="document.title=1">'];

const lacksChromium = !process.env.CI && !existsSync(CHROMIUM);
if (lacksChromium) console.warn(`Skipping the dashboard's test in a browser: ${CHROMIUM} is not installed`);

/** A page, and a list of its errors and of its requests for anything but this machine. */
async function browse(link: string): Promise<{ page: Page; mishaps: string[] }> {
  const browser = await chromium.launch({ executablePath: CHROMIUM });
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  const mishaps: string[] = [];
  page.setDefaultTimeout(60_000);
  page.on("pageerror", ({ message }) => mishaps.push(message));
  page.on("console", (line) => /^Failed to load/.test(line.text()) || mishaps.push(line.text()));
  page.on("request", (request) => LINK.test(request.url()) || mishaps.push(request.url()));
  await page.goto(link);
  return { page, mishaps };
}

async function expectEveryLook(page: Page): Promise<void> {
  const backgrounds = new Set();
  for (const colorScheme of ["dark", "light"] as const) {
    await page.emulateMedia({ colorScheme });
    backgrounds.add(await page.evaluate("getComputedStyle(document.body).backgroundColor"));
  }
  expect(backgrounds.size).toBe(2);
  await page.setViewportSize({ width: 320, height: 640 });
  expect(await page.evaluate("document.documentElement.scrollWidth")).toBeLessThanOrEqual(320);
  await page.setViewportSize({ width: 1200, height: 800 });
}

describeMounted("the dashboard", () => {
  test.skipIf(lacksChromium)(
    "in Chromium, from the keyboard: an outage, a conflict, priorities and the server",
    async () => {
      const cluster = Cluster.forTest();
      const trial = cluster.start([...MFS, "try", `${cluster.root}/try`]);
      const [laptop, office] = [`${cluster.root}/try/laptop`, `${cluster.root}/try/office`];
      const { page, mishaps } = await browse((await trial.printed(LINK))[0]);
      const shows = (id: string, text: string | RegExp) => page.locator(id).getByText(text).first().waitFor();
      const press = (name: string) => page.getByRole("button", { name }).press("Enter");
      await writeFile(`${laptop}/plan`, "first");
      await cluster.succeed("sync", laptop);
      await shows("#safe", "Yes, everything is on the server");

      await press("Cut the link");
      await shows("#slow", "No answer from the server");
      for (const name of MARKUP) await writeFile(`${laptop}/${name}`, "x");
      await writeFile(`${laptop}/plan`, "mine");
      await writeFile(`${office}/plan`, "theirs");
      await cluster.succeed("sync", office);
      await shows("#safe", "Saved, but only on this computer");
      for (const name of MARKUP) await shows("#queue", name);
      expect(await page.locator("main script, main img").count()).toBe(0);

      await page.getByLabel("Try a speed").press("ArrowRight");
      await page.keyboard.press("Tab");
      await page.keyboard.press("Enter");
      await shows("#traffic", "362 KB/s");
      await shows("#conflicts", "1 conflict");
      await page.getByRole("heading", { name: "Measurements" }).click();
      await shows("#measurements", "commit");
      await expectEveryLook(page);
      await press("Keep laptop's");
      await page.keyboard.press("Shift+Tab");
      expect(await page.locator(":focus").textContent()).toBe("Delete the original");
      await page.keyboard.press("Enter");
      await page.locator("#conflicts").waitFor({ state: "detached" });
      await cluster.succeed("sync", laptop);
      expect(await readFile(`${laptop}/plan`, "utf8")).toBe("mine");
      expect((await readdir(laptop)).sort()).toEqual([...MARKUP, "plan"].sort());

      // The focus follows the row, so the second press moves the same level.
      await press("Move Fetching ahead up");
      await page.keyboard.press("Enter");
      const rank = async () => {
        const { queues } = JSON.parse(await cluster.succeed("status", laptop, "--json"));
        return queues.findIndex(({ level }: { level: string }) => level === "prefetch");
      };
      await waitFor("the new order", async () => (await rank()) === 3);
      await page.getByLabel("Least share of the link for Files you open").fill("90");
      await page.keyboard.press("Enter");
      await shows("#notice", "Not applied");
      await press("Reset");
      await waitFor("the old order", async () => (await rank()) === 5);

      await page.getByRole("link", { name: "server" }).press("Enter");
      for (const name of ["laptop", "office"]) await shows("#clients", name);
      await shows("#volumes", "root");
      await shows("#measurements", "commit");
      await expectEveryLook(page);
      await trial.kill("SIGINT");
      await shows("#lost", "out of date");
      expect(mishaps).toEqual([]);
    },
  );

  test("tokens are given on request, and reach neither piped output nor a log", async () => {
    const cluster = await Cluster.serving();
    const taken = createServer().listen(0, "127.0.0.1");
    await once(taken, "listening");
    onTestFinished(() => void taken.close());
    const [url, place, cache] = [await cluster.invite("ada"), `${cluster.root}/ada`, `${cluster.root}/cache`];
    const mount = (...more: string[]) => cluster.mfs("mount", url, place, "--cache-dir", cache, "--daemon", ...more);
    expect(await mount("--dashboard", String((taken.address() as AddressInfo).port))).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("that port is in use"),
    });

    const mounted = await mount("--log-level", "debug", "--log-format", "json");
    const link = (await cluster.succeed("dashboard", place)).trim();
    const serverLink = (await cluster.succeed("dashboard", "--data", cluster.data)).trim();
    expect(mounted.stdout).toContain(new URL("/", link).href);
    const reset = { method: "POST", headers: { "Content-Type": "application/json" }, body: "{}" };
    expect((await fetch(`${link}actions/reset-priorities`, reset)).status).toBe(204);
    expect((await fetch(`${link}actions/link`, reset)).status).toBe(404);
    expect(await (await fetch(`${link}metrics`)).text()).toContain("mfs_client_rpc_calls_total");
    expect(await (await fetch(`${serverLink}metrics`)).text()).toContain("mfs_server_rpc_calls_total");
    expect(statSync(`${cluster.data}/dashboard.url`).mode & 0o777).toBe(0o600);

    const ofMount = await cluster.succeed("status", place, "--json");
    const ofServer = await cluster.succeed("status", "--data", cluster.data, "--json");
    expect(JSON.parse(ofMount).measurements.calls.made.list.count).toBeGreaterThan(0);
    expect(JSON.parse(ofServer).measurements.calls.served.list.count).toBeGreaterThan(0);
    const log = readFileSync(`${cache}/mount.log`, "utf8");
    expect(
      log
        .split("\n")
        .filter((line) => line.startsWith("{"))
        .map((line) => JSON.parse(line)),
    ).toContainEqual(expect.objectContaining({ level: "info", action: "reset-priorities" }));
    const said = [mounted.stdout, ofMount, ofServer, log, cluster.server.stdout, cluster.server.stderr].join("\n");
    for (const secret of [link, serverLink, url]) expect(said).not.toContain(new URL(secret).pathname.slice(1, -1));

    await cluster.succeed("unmount", place);
    expect((await mount("--dashboard", "off")).stdout).not.toContain("http");
    expect((await cluster.mfs("dashboard", place)).stderr).toContain("has no dashboard");
    await cluster.server.kill("SIGTERM");
    expect((await cluster.mfs("status", "--data", cluster.data)).stderr).toContain("no server answers");
  });
});
