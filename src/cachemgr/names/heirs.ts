import { type Attributes, isRegular } from "../../protocol/attributes.js";
import type { Id } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { OpenFiles } from "../files/open-files.js";
import type { Place } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { Heritor } from "../log/recorder.js";
import { recent } from "../recent.js";
import type { View } from "./view.js";

const MAX_REMEMBERED = 1000;

/** Vim and many others save by renaming a file aside, writing a new one under its name, and deleting the old. The new one is its heir. */
export class Heirs {
  /** Of files that were lately renamed within their directories. */
  readonly #formerNames = recent<Id, Name>(MAX_REMEMBERED);

  constructor(
    private readonly log: Log,
    private readonly view: View,
    private readonly files: OpenFiles,
  ) {}

  renamed({ id, mode }: Attributes, from: Place, to: Place): void {
    if (isRegular(mode) && from[0] === to[0]) this.#formerNames.set(id, from[1]);
    else this.#formerNames.delete(id);
  }

  /** The file that has the former name of one that is being deleted, if it has been closed and the server has none of its bytes. */
  of({ id, links }: Attributes, [directory]: Place): Heritor | undefined {
    const name = links === 1 ? this.#formerNames.get(id) : undefined;
    const heir = name === undefined ? undefined : this.view.node(this.view.resolvedEntry(directory, name), true);
    if (!heir || heir.id === id || !isRegular(heir.mode) || this.view.committedSize(heir.id) > 0) return undefined;
    const closed = this.files.of(heir.id).find((file) => file.isWritten && file.closedAgoMs !== undefined);
    if (closed) return { node: heir.id, size: closed.body.size };
    const store = this.log.lastStoreOf(heir.id, heir.version);
    // After such a refusal the old file is probably being deleted to make room.
    return store && store.refusal?.code !== "ENOSPC" ? { node: heir.id, size: heir.size, store: store.id } : undefined;
  }
}
