import { numberKey, parseNumberKey } from "../../platform/database.js";
import { isRegular } from "../../protocol/attributes.js";
import { groupNameKey } from "../calls/groups.js";
import { EVERYTHING, scanAll, type View } from "../ledger/view.js";
import { GROUP_NAMES, GROUP_TOTALS, GROUPS, MEMBERS, ONLY } from "../tables.js";
import { getNode, memberKey, NUMBER_CHARACTERS } from "../updates/tree.js";
import type { Findings } from "./findings.js";

/** Checks groups against their names, and their members against the nodes. */
export async function checkGroups(view: View, findings: Findings): Promise<void> {
  const totals = await view.get(GROUP_TOTALS, ONLY);
  let groups = 0;
  let names = 0;
  for await (const [key, { volume, name }] of scanAll(view, GROUPS, EVERYTHING)) {
    const id = parseNumberKey(key);
    groups++;
    findings.count("groups");
    if ((await view.get(GROUP_NAMES, groupNameKey(volume, name))) !== id) findings.problem(`group ${id} has no name`);
    if (id > (totals?.last ?? 0)) findings.problem(`group ${id} is newer than the last one made`);
  }
  for await (const _row of scanAll(view, GROUP_NAMES, EVERYTHING)) names++;
  findings.expectCount("groups", totals?.count ?? 0, groups);
  findings.expectCount("names of groups", names, groups);
  for await (const [key, member] of scanAll(view, MEMBERS, EVERYTHING)) {
    const id = parseNumberKey(key.slice(0, NUMBER_CHARACTERS));
    const node = await getNode(view, member);
    const isMember = node && isRegular(node.attributes.mode) && memberKey(node) === key;
    if (!isMember || !(await view.get(GROUPS, numberKey(id))))
      findings.problem(`node ${member} is listed in group ${id}, wrongly`);
  }
}
