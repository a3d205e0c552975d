import type { Platform } from "../../platform/platform.js";
import { messageOf } from "../../protocol/errors.js";
import { openDataFolder } from "../data-folder.js";
import { checkChunks, checkReferences, checkVersions } from "./check-contents.js";
import { checkGroups } from "./check-groups.js";
import { checkTree } from "./check-tree.js";
import { type CheckReport, Findings } from "./findings.js";

/** Verifies the structure, the counts and every chunk of a stopped server's data. It repairs nothing. */
export async function checkServerData(platform: Platform, dataDirectory: string): Promise<CheckReport> {
  const folder = await openDataFolder(platform, dataDirectory, false);
  const findings = new Findings();
  try {
    for (const problem of await folder.meta.verify()) findings.problem(problem);
    await folder.ledger.read(async (view) => {
      const { damaged, count } = await checkChunks(view, folder.chunks, platform.workers, findings);
      await checkReferences(view, count, findings);
      await checkVersions(view, await checkTree(view, findings), damaged, findings);
      await checkGroups(view, findings);
    });
  } catch (error) {
    findings.problem(`the check could not go on: ${messageOf(error)}`);
  } finally {
    await folder.close();
  }
  return findings.report();
}
