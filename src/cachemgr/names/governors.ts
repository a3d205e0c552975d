/** Foresees, by the server's rules, under which directory's access list a file will be once one of its names has changed. */
import { Right } from "../../protocol/access.js";
import { type Attributes, governorOf, isDirectory } from "../../protocol/attributes.js";
import { type Id, NONE } from "../../protocol/ids.js";
import type { Place } from "../log/entry.js";
import type { Passage } from "../log/recorder.js";
import type { Rights } from "./rights.js";

const READ_WRITE = Right.read | Right.write;

export interface Foreseen extends Passage {
  /** This device is known to lose the right to change it. */
  readonly seals?: boolean;
}

export function afterMove(rights: Rights, node: Attributes, from: Id, to: Id): Foreseen {
  if (from === to || isDirectory(node.mode)) return {};
  if (node.governor === undefined) return passingTo(rights, node, to);
  if (!(rights.in(node.governor) & Right.write)) return {};
  if (node.links === 1) return { ...passingTo(rights, node, to), governor: NONE };
  return node.governor === from ? { ...passingTo(rights, node, to), governor: to } : {};
}

export function afterUnlink(rights: Rights, node: Attributes, [directory, name]: Place): Foreseen {
  if (isDirectory(node.mode) || node.links !== 2) return {};
  // Attributes name only one link.
  if (node.parent === directory && node.name === name) return { shiftsRights: true };
  return { ...passingTo(rights, node, node.parent), governor: NONE };
}

function passingTo(rights: Rights, node: Attributes, directory: Id): Foreseen {
  const differs = (rights.in(governorOf(node)) ^ rights.in(directory)) & READ_WRITE;
  const seals = !rights.mayChangeUnder(node, directory);
  return differs || seals ? { shiftsRights: true, seals } : {};
}
