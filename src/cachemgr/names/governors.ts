import { Right } from "../../protocol/access.js";
import { type Attributes, governorOf, isDirectory } from "../../protocol/attributes.js";
import { type Id, NONE } from "../../protocol/ids.js";
import type { Place } from "../log/entry.js";
import type { Passage } from "../log/recorder.js";
import { recent } from "../recent.js";
import type { Rights } from "./rights.js";

const READ_WRITE = Right.read | Right.write;
const MAX_ODD_LINKS = 10_000;

export interface Foreseen extends Passage {
  /** This device is known to lose the right to change it. */
  readonly seals?: boolean;
}

/** Foresees, by the server's rules, under which directory's access list a file will be once one of its names has changed. */
export class Governors {
  /** For files that this client has linked into a directory with other rights, that directory. Attributes name only one link. */
  readonly #oddLinks = recent<Id, Id>(MAX_ODD_LINKS);

  constructor(private readonly rights: Rights) {}

  linked(node: Attributes, directory: Id): void {
    if (this.#passingTo(node, directory).shiftsRights) this.#oddLinks.set(node.id, directory);
  }

  afterMove(node: Attributes, from: Id, to: Id): Foreseen {
    if (from === to || isDirectory(node.mode)) return {};
    if (node.governor === undefined) return this.#passingTo(node, to);
    if (node.links > 1) this.linked(node, to);
    if (!(this.rights.in(node.governor) & Right.write)) return {};
    if (node.links === 1) return { ...this.#passingTo(node, to), governor: NONE };
    return node.governor === from ? { ...this.#passingTo(node, to), governor: to } : {};
  }

  afterUnlink(node: Attributes, [directory, name]: Place): Foreseen {
    if (isDirectory(node.mode) || node.links !== 2) return {};
    if (node.parent !== directory || node.name !== name)
      return { ...this.#passingTo(node, node.parent), governor: NONE };
    const odd = this.#oddLinks.get(node.id);
    return odd === undefined || odd === directory ? {} : { shiftsRights: true };
  }

  #passingTo(node: Attributes, directory: Id): Foreseen {
    const { rights } = this;
    const differs = (rights.in(governorOf(node)) ^ rights.in(directory)) & READ_WRITE;
    const seals = !rights.mayChangeUnder(node, directory);
    return differs || seals ? { shiftsRights: true, seals } : {};
  }
}
