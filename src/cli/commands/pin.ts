import { realpathSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import type { PinStatus } from "../../cachemgr/client.js";
import { formatBytes } from "../../platform/units.js";
import { SetupError } from "../../protocol/errors.js";
import { ask } from "../control/ask.js";
import { locate, type MountLocation } from "../locate.js";
import { print, printJson } from "../output.js";
import { Countdown, type ShowProgress, withProgress } from "../progress.js";
import { describeLink, describeMissing } from "../reports.js";

const POLL_MS = 200;

/** The pin's status: at once, or with `wait` when it is current. Rides out outages. */
async function follow(mount: MountLocation, inner: string, wait: boolean, show: ShowProgress): Promise<PinStatus> {
  const countdown = new Countdown();
  for (;;) {
    const { pins, link } = await ask(mount, { command: "status" });
    const pin = pins.find(({ path }) => path === inner);
    if (!pin)
      throw new SetupError(`/${inner} has another name now, or is no longer pinned; "mfs status" lists the pins`);
    if (pin.isCurrent || !wait) return pin;
    if (pin.problem !== undefined)
      throw new SetupError(`${describeMissing(pin)}; the pin stays and is retried, so remove the cause or unpin it`);
    const pace =
      link.state === "connected" ? ` at ${formatBytes(link.downBytesPerSecond)}/s` : `; ${describeLink(link)}`;
    show(countdown.step(describeMissing(pin) + pace, pin.missingBytes));
    await setTimeout(POLL_MS);
  }
}

export async function pin(path: string, { wait, json }: { wait: boolean; json?: boolean }): Promise<void> {
  const mount = locate(realpathSync.native(path));
  // A wait must not keep the mount busy.
  process.chdir("/");
  const status = await withProgress(async (show) => {
    await ask(mount, { command: "pin", path: mount.inner }, { onProgress: () => show(`listing ${path}`) });
    return follow(mount, mount.inner, wait, show);
  });
  if (json) printJson(status);
  else if (status.isCurrent) print(`${path} is pinned, and safe to take offline.`);
  else print(`${path} is pinned, and is being fetched in the background. "mfs status" shows its progress.`);
}

export async function unpin(path: string, { json }: { json?: boolean }): Promise<void> {
  const mount = locate(realpathSync.native(path));
  await ask(mount, { command: "unpin", path: mount.inner });
  if (json) printJson({ path: mount.inner, isPinned: false });
  else print(`${path} is no longer pinned. Its files stay in the cache until their room is needed.`);
}
