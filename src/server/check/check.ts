import { sleep } from "../../platform/clock.js";
import { numberKey } from "../../platform/database.js";
import type { Platform } from "../../platform/platform.js";
import { messageOf, SetupError } from "../../protocol/errors.js";
import { ROOT_VOLUME } from "../../protocol/ids.js";
import { listedVolumes } from "../administration/office.js";
import { type DataFolder, type FolderOptions, openDataFolder } from "../data-folder.js";
import { RecordCache, StoredView } from "../ledger/stored-view.js";
import { EVERYTHING } from "../ledger/view.js";
import { SERVERS } from "../registry/tables.js";
import { NODES, STATE } from "../tables.js";
import { HOLD_MS, readHeartbeats } from "../volumes/heartbeats.js";
import { keyspace } from "../volumes/keyspace.js";
import { checkChunks, checkReferences, checkVersions } from "./check-contents.js";
import { checkGroups } from "./check-groups.js";
import { checkTree } from "./check-tree.js";
import { type CheckReport, Findings } from "./findings.js";
import { Marks } from "./marks.js";

/** Verifies the structure, the counts and every chunk of a stopped server's data. It changes only the marks of damaged chunks. */
export async function checkServerData(
  platform: Platform,
  dataDirectory: string,
  options?: FolderOptions,
): Promise<CheckReport> {
  const folder = await openDataFolder(platform, dataDirectory, options);
  const findings = new Findings();
  try {
    if (folder.server) await assertStopped(platform, folder);
    for (const problem of await folder.meta.verify()) findings.problem(problem);
    for (const { number, record } of listedVolumes(folder.registry)) {
      findings.where = number === ROOT_VOLUME ? "" : `volume ${record.name}: `;
      if (!record.releases) await checkVolume(platform, folder, number, findings);
    }
  } catch (error) {
    if (error instanceof SetupError) throw error;
    findings.problem(`the check could not go on: ${messageOf(error)}`);
  } finally {
    await folder.close();
  }
  return findings.report();
}

async function checkVolume(platform: Platform, folder: DataFolder, volume: number, findings: Findings): Promise<void> {
  const meta = keyspace(folder.meta, volume);
  const view = new StoredView(meta, new RecordCache());
  const state = await view.get(STATE, numberKey(volume));
  if (!state) {
    // It is empty if no server has opened it yet.
    if ((await view.scan(NODES, EVERYTHING, 1)).length > 0) findings.problem("the volume's own record is missing");
    return;
  }
  const chunks = folder.packs.of(volume);
  try {
    const { damaged, count } = await checkChunks(view, chunks, platform.workers, findings, new Marks(meta, findings));
    await checkReferences(view, count, findings);
    await checkVersions(view, await checkTree(view, state, findings), damaged, findings);
    await checkGroups(view, findings);
  } finally {
    await chunks.close();
  }
}

async function assertStopped({ clock }: Platform, { meta, registry }: DataFolder): Promise<void> {
  if (registry.all(SERVERS).size === 0) return;
  const before = await readHeartbeats(meta);
  await sleep(clock, HOLD_MS);
  for (const [server, beat] of await readHeartbeats(meta))
    if (!before.get(server)?.equals(beat))
      throw new SetupError(`the server at ${server} is using these stores; stop every server first`);
}
