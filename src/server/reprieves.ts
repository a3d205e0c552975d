/**
 * A delete can reach the server ahead of the contents that were to take its file's place, as with `gzip` or `git gc`. If that
 * laptop were then lost, neither would be left. So the file is kept out of sight until its device has sent everything, and is
 * brought back if the device never does.
 */
import { numberKey, parseNumberKey } from "../platform/database.js";
import { ALL_RIGHTS } from "../protocol/access.js";
import { FsError } from "../protocol/errors.js";
import { deviceOf, follows, type Id, NONE } from "../protocol/ids.js";
import { Access } from "./access.js";
import type { Services } from "./calls/caller.js";
import { changeVolume } from "./calls/changes.js";
import { holdVersion, releaseVersion } from "./contents/versions.js";
import { EVERYTHING, keyAfter } from "./ledger/view.js";
import { type NodeRecord, REPRIEVES, type Reprieve } from "./tables.js";
import { Arbiter } from "./updates/arbiter.js";
import { colleaguesIn } from "./updates/colleagues.js";
import { maxNames } from "./updates/name-limit.js";
import { stateOf, Tree } from "./updates/tree.js";
import { wallMs } from "./wall-time.js";

export const MAX_REPRIEVE_MS = 30 * 24 * 3600_000;
/** For each device. Free space would be a worse measure, since what is let go takes a while to become free. */
const MAX_PART_OF_DISK = 1 / 4;
const STEP_ROWS = 500;

type Row = readonly [key: string, reprieve: Reprieve];

/** Call before the update `id` takes a file's last link. A volume keeps as much in this way as its quota allows it again. */
export async function reprieve(tree: Tree, id: Id, { attributes, content, standIn }: NodeRecord): Promise<void> {
  const shown = standIn ?? content;
  const { reprieved: [files, bytes] = [0, 0], quotaBytes = Number.MAX_SAFE_INTEGER } = tree.state;
  if (!shown?.size || files >= maxNames(tree.state) || bytes + shown.size > quotaBytes) return;
  const { version, size, digest } = shown;
  await holdVersion(tree.transaction, version, attributes.id);
  const node = { attributes: { ...attributes, group: undefined }, content: { version, size, digest } };
  tree.transaction.put(REPRIEVES, numberKey(id), { node, timeMs: tree.wallMs });
  tree.update({ reprieved: [files + 1, bytes + size] });
}

/** Lets go of the files whose devices have caught up, and brings back those whose devices are lost. */
export async function settleReprieves(services: Services, pause: () => Promise<void>): Promise<void> {
  const { ledger, volume, platform } = services;
  if (!(await ledger.read((view) => stateOf(view, volume))).reprieved) return;
  const hasRoom = rationing(MAX_PART_OF_DISK * (await services.vault.space()).totalBytes);
  for (let range = EVERYTHING, isLast = false; !isLast; await pause()) {
    const rows = await ledger.read((view) => view.scan(REPRIEVES, range, STEP_ROWS));
    isLast = rows.length < STEP_ROWS;
    range = { ...range, from: keyAfter(rows.at(-1)?.[0] ?? "") };
    const fates = { spent: [] as Row[], lost: [] as Row[], kept: [] as Row[] };
    for (const row of rows) {
      const fate = fateOf(services, row);
      fates[fate === "kept" && !hasRoom(row) ? "spent" : fate].push(row);
    }
    const { spent, lost } = fates;
    if (spent.length > 0)
      await ledger.write(async (transaction) => {
        const tree = await Tree.open(transaction, volume, wallMs(platform.clock));
        for (const row of spent) await end(tree, row);
        tree.finish();
      });
    if (lost.length > 0)
      await changeVolume(services, async (tree) => {
        for (const row of lost) await bringBack(services, tree, row);
      });
  }
}

/** A test for rows in their order, which lets each device keep files until it has that many bytes. */
function rationing(maxBytes: number): (row: Row) => boolean {
  const taken = new Map<number, number>();
  return ([key, { node }]) => {
    const device = deviceOf(parseNumberKey(key));
    const bytes = taken.get(device) ?? 0;
    taken.set(device, bytes + node.content.size);
    return bytes < maxBytes;
  };
}

function fateOf(
  { devices, people, consistency, platform }: Services,
  [key, { node, timeMs }]: Row,
): "spent" | "lost" | "kept" {
  const id = parseNumberKey(key);
  const device = deviceOf(id);
  const { drainedTo = NONE, stalled, renewedMs } = devices.get(device);
  if (id < drainedTo) return "spent";
  // What the device wrote after a save cannot be what that save replaces.
  if (stalled && id < stalled.drainedTo && follows(node.content.version, stalled.refused)) return "spent";
  if (people.device(device).revoked) return "lost";
  const nowMs = wallMs(platform.clock);
  const seenMs = consistency.sessionOf(device) ? nowMs : Math.max(renewedMs, timeMs);
  if (seenMs - timeMs >= MAX_REPRIEVE_MS) return "spent";
  return nowMs - seenMs >= MAX_REPRIEVE_MS ? "lost" : "kept";
}

async function end(tree: Tree, [key, { node }]: Row): Promise<void> {
  const [files, bytes] = tree.state.reprieved ?? [0, 0];
  tree.transaction.delete(REPRIEVES, key);
  await releaseVersion(tree.transaction, node.content.version, tree.wallMs);
  tree.update({ reprieved: files > 1 ? [files - 1, bytes - node.content.size] : undefined });
}

/**
 * As a conflict copy, since under its own name a lock file or a database's journal would do harm. It stays deleted if a file with
 * contents has taken that name. One that cannot be put back is kept for the next time.
 */
async function bringBack(services: Services, tree: Tree, row: Row): Promise<void> {
  const { attributes, content } = row[1].node;
  const [before, savepoint] = [tree.state, tree.transaction.savepoint()];
  try {
    const successor = await tree.occupant([attributes.parent, attributes.name]);
    if (!(successor?.standIn ?? successor?.content)?.size) {
      // A colleague's save may have brought the file's own identifier back, so the copy takes that of the delete.
      const id = parseNumberKey(row[0]);
      const modeBy = attributes.modeBy ?? deviceOf(attributes.id);
      const arbiter = arbiterFor(services, tree, deviceOf(id));
      const claim = await arbiter.aside(
        [await arbiter.directoryFor(attributes.parent), attributes.name],
        "edit/delete",
      );
      await arbiter.insert({ attributes: { ...attributes, id, modeBy, dropped: undefined }, content }, claim);
    }
    await end(tree, row);
  } catch (error) {
    if (!(error instanceof FsError)) throw error;
    tree.transaction.rollBack(savepoint);
    tree.state = before;
    services.platform.logger.warn({ node: attributes.id, cause: error.message }, "cannot bring back a deleted file");
  }
}

/** The files go back under the access lists that they had, whatever has become of their deleter's rights. */
function arbiterFor(services: Services, tree: Tree, device: number): Arbiter {
  const { people } = services;
  const access = new Access(tree.transaction, people.principalOf(device), device, async () => ALL_RIGHTS);
  return new Arbiter(
    tree,
    { device, deviceName: people.device(device).name },
    access,
    colleaguesIn(tree.transaction, services),
  );
}
