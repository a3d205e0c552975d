import type { Refused } from "../../consistency/server/consistency.js";
import { CHANGING_RIGHTS, mayChange, Right } from "../../protocol/access.js";
import { CLEAN, type Mark } from "../../protocol/grants.js";
import { deviceOf, type Id } from "../../protocol/ids.js";
import type { Access } from "../access.js";
import type { View } from "../ledger/view.js";
import { getNode, stateOf } from "../updates/tree.js";

/** Marks and locks hold others up, and a mark shows them a size. Finds those that a device has no right to. */
export async function vetClaims(
  view: View,
  volume: number,
  access: Access,
  marks: readonly Mark[],
  locked: readonly Id[],
): Promise<Refused | undefined> {
  if (!(await stateOf(view, volume)).isRestricted) return undefined;
  const refused = { marks: new Set<Mark>(), locks: new Set<Id>() };
  for (const mark of marks) if (mark.upTo !== CLEAN && !(await mayMark(view, access, mark))) refused.marks.add(mark);
  for (const id of locked) {
    const node = await getNode(view, id);
    if (node && !((await access.on(node)) & Right.lock)) refused.locks.add(id);
  }
  return refused;
}

async function mayMark(view: View, access: Access, { node: id, latest, unsent = latest }: Mark): Promise<boolean> {
  const node = await getNode(view, id);
  if (!node) return deviceOf(id) === access.device;
  const rights = await access.on(node);
  if (mayChange(node.attributes, rights, access.device)) return true;
  if (node.directory && rights & CHANGING_RIGHTS) return true;
  return !unsent && ((await access.inDirectory(node.attributes.parent)) & Right.delete) !== 0;
}
