import { numberKey, parseNumberKey } from "../../platform/database.js";
import { attributesSchema, isDirectory, isRegular, isSnapshotDirectory } from "../../protocol/attributes.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { getVersion, isCommitted } from "../contents/versions.js";
import { EVERYTHING, groupRange, scanAll, type View } from "../ledger/view.js";
import { allSnapshots } from "../snapshots/snapshots.js";
import {
  CONFLICTS,
  ENTRIES,
  HISTORY,
  MEMBERS,
  NODES,
  type NodeRecord,
  PAST_NODES,
  type Place,
  REPRIEVES,
  TOMBSTONES,
  type VolumeState,
} from "../tables.js";
import { getNode, isSamePlace, memberKey, NUMBER_CHARACTERS, nodeAt, placeOf } from "../updates/tree.js";
import type { Findings } from "./findings.js";

/** Checks nodes and entries against each other. Returns how many files hold each version. */
export async function checkTree(view: View, state: VolumeState, findings: Findings): Promise<Map<Id, number>> {
  const holders = new Map<Id, number>();
  const totals = { files: 0, usedBytes: 0 };
  const checkHeld = async (node: NodeRecord): Promise<void> => {
    for (const held of [node.content, node.standIn]) {
      if (!held) continue;
      holders.set(held.version, (holders.get(held.version) ?? 0) + 1);
      const version = await getVersion(view, held.version);
      if (!version || !isCommitted(version) || version.size !== held.size) {
        findings.problem(`node ${node.attributes.id} holds version ${held.version}, which is missing or differs`);
      }
    }
  };
  if (!(await getNode(view, state.root))?.directory) findings.problem("the root directory is missing");
  for await (const [key, node] of scanAll(view, NODES, EVERYTHING)) {
    findings.count("nodes");
    if (!attributesSchema.safeParse(node.attributes).success || node.attributes.id !== parseNumberKey(key)) {
      findings.problem(`node ${parseNumberKey(key)} has a malformed record`);
      continue;
    }
    await checkNode(view, node, state, findings);
    if (node.directory) await checkDirectory(view, node, findings);
    await checkHeld(node);
    if (!isRegular(node.attributes.mode)) continue;
    totals.files++;
    totals.usedBytes += node.attributes.size;
  }
  findings.expectCount("files", state.files ?? totals.files, totals.files);
  findings.expectCount("bytes in use", state.usedBytes ?? totals.usedBytes, totals.usedBytes);
  for await (const [, past] of scanAll(view, PAST_NODES, EVERYTHING))
    for (const [, , node] of past) await checkHeld(node);
  let reprieved = 0;
  for await (const [, { node }] of scanAll(view, REPRIEVES, EVERYTHING)) {
    reprieved++;
    await checkHeld(node);
  }
  findings.expectCount("deleted files that are kept", state.reprieved?.[0] ?? 0, reprieved);
  for (const { change, volume } of await allSnapshots(view)) {
    findings.count("snapshots");
    if (change > state.frozenAt) findings.problem(`snapshot ${volume} is not protected from changes`);
  }
  for await (const [key, entry] of scanAll(view, ENTRIES, EVERYTHING)) {
    findings.count("entries");
    const place: Place = [parseNumberKey(key.slice(0, NUMBER_CHARACTERS)), key.slice(NUMBER_CHARACTERS)];
    const node = await getNode(view, entry.node);
    const isLinked = node && linksOf(node).some((link) => isSamePlace(link, place));
    if (!isLinked || !(await getNode(view, place[0]))?.directory) {
      findings.problem(`entry ${JSON.stringify(place[1])} of directory ${place[0]} does not match node ${entry.node}`);
    }
  }
  for await (const [key] of scanAll(view, CONFLICTS, EVERYTHING)) {
    const id = parseNumberKey(key);
    if (!(await getNode(view, id))?.attributes.conflict)
      findings.problem(`node ${id} is listed as a conflict, wrongly`);
  }
  return holders;
}

/** The path of a node, as far as it can be followed, for a message. */
export async function pathOf(view: View, id: Id): Promise<string> {
  const { names } = await ancestry(view, id);
  return Buffer.from(`/${names.reverse().join("/")}`, "latin1").toString();
}

async function ancestry(view: View, start: Id): Promise<{ names: string[]; reachesRoot: boolean }> {
  const names: string[] = [];
  const visited = new Set<Id>();
  let id = start;
  while (!visited.has(id)) {
    visited.add(id);
    const node = await getNode(view, id);
    if (!node) break;
    if (node.attributes.parent === NONE) return { names, reachesRoot: true };
    names.push(node.attributes.name);
    id = node.attributes.parent;
  }
  return { names, reachesRoot: false };
}

function linksOf(node: NodeRecord): Place[] {
  return node.attributes.parent === NONE || isSnapshotDirectory(node.attributes)
    ? []
    : [placeOf(node), ...(node.otherLinks ?? [])];
}

async function checkNode(view: View, node: NodeRecord, state: VolumeState, findings: Findings): Promise<void> {
  const { id, mode, links, version, change, conflict } = node.attributes;
  const complain = (text: string): void => findings.problem(`node ${id} ${text}`);
  for (const place of linksOf(node)) {
    if ((await nodeAt(view, place)) !== id) complain(`is missing from directory ${place[0]}`);
  }
  if (isDirectory(mode) !== (node.directory !== undefined)) complain("has the wrong type");
  if (!node.directory) findings.expectCount(`links of node ${id}`, links, linksOf(node).length);
  if (version !== ((node.standIn ?? node.content)?.version ?? NONE)) complain("shows a version that it does not hold");
  if (change > state.change) complain("is newer than its volume");
  if (conflict && !(await view.get(CONFLICTS, numberKey(id)))) complain("is missing from the list of conflicts");
  const member = memberKey(node);
  if (member && (await view.get(MEMBERS, member)) !== id) complain("is missing from its group");
}

async function checkDirectory(view: View, node: NodeRecord, findings: Findings): Promise<void> {
  const { id, links } = node.attributes;
  let entries = 0;
  let subdirectories = 0;
  let historyRows = 0;
  for await (const [, entry] of scanAll(view, ENTRIES, groupRange(id))) {
    entries++;
    if ((await getNode(view, entry.node))?.directory) subdirectories++;
  }
  for await (const _row of scanAll(view, HISTORY, groupRange(id))) historyRows++;
  findings.expectCount(`entries of directory ${id}`, node.directory?.entries ?? 0, entries);
  findings.expectCount(`links of directory ${id}`, links, 2 + subdirectories);
  findings.expectCount(`history of directory ${id}`, node.directory?.historyRows ?? 0, historyRows);
  if (!(await ancestry(view, id)).reachesRoot) findings.problem(`directory ${id} cannot be reached from the root`);
  if (await view.get(TOMBSTONES, numberKey(id))) findings.problem(`directory ${id} both exists and is deleted`);
}
