/** The paths of the nodes that a mount has been asked about. Its calls name nodes, and a trace names paths. */
import { isUtf8 } from "node:buffer";
import { type Id, ROOT_ID } from "../../../protocol/ids.js";
import type { Name } from "../../../protocol/names.js";
import { fitName, isTracePath, joinPath, MAX_PATH_BYTES } from "../event.js";

interface Place {
  readonly directory: Id;
  readonly name: Name;
}

/** A trace holds text, so a name that is not UTF-8 has its high bytes written as `%ff`. */
function textOf(name: Name): string {
  const bytes = Buffer.from(name, "latin1");
  if (isUtf8(bytes)) return bytes.toString();
  return fitName(name.replace(/[%\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`));
}

export class Places {
  /** A file with several links is where it was last seen. */
  readonly #places = new Map<Id, Place>();
  readonly #nodes = new Map<string, Id>();

  /** Undefined for a node that has lost its name, or that lies deeper than a trace can say. */
  pathOf(id: Id, name?: Name): string | undefined {
    let path = name === undefined ? "" : textOf(name);
    for (let at = id; at !== ROOT_ID; ) {
      const place = this.#places.get(at);
      // Others' renames can leave a loop here, which the limit also ends.
      if (!place || path.length > MAX_PATH_BYTES) return undefined;
      path = path === "" ? textOf(place.name) : joinPath(textOf(place.name), path);
      at = place.directory;
    }
    return isTracePath(path) ? path : undefined;
  }

  set(directory: Id, name: Name, id: Id): void {
    this.remove(directory, name);
    this.#nodes.set(`${directory}/${name}`, id);
    this.#places.set(id, { directory, name });
  }

  remove(directory: Id, name: Name): Id | undefined {
    const id = this.#nodes.get(`${directory}/${name}`);
    if (id === undefined) return undefined;
    this.#nodes.delete(`${directory}/${name}`);
    const place = this.#places.get(id);
    if (place?.directory === directory && place.name === name) this.#places.delete(id);
    return id;
  }
}
