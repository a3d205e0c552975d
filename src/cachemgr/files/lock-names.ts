import { isRegular } from "../../protocol/attributes.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { PATIENCE_MS } from "../../protocol/limits.js";
import type { Interruptible } from "../file-system.js";
import type { Log } from "../log/log.js";
import type { Resolver } from "../names/resolver.js";
import type { View } from "../names/view.js";
import type { Sessions } from "../session/sessions.js";
import type { Writeback } from "../writeback/writeback.js";
import type { Locks } from "./locks.js";
import type { OpenFile } from "./open-file.js";

export interface LockNameParts {
  readonly sessions: Sessions;
  readonly log: Log;
  readonly view: View;
  readonly resolver: Resolver;
  readonly writeback: Writeback;
  readonly locks: Locks;
  isContested(directory: Id): boolean;
}

/**
 * A lock file is often made by whoever wants it first, without `O_EXCL`. Two clients would each make and lock their own,
 * so a new, empty file is shown to others at its first lock, and the server says which one has the name.
 */
export class LockNames {
  constructor(private readonly parts: LockNameParts) {}

  isUnsettled(file: OpenFile): boolean {
    return !file.unlinked && file.body.size === 0 && this.parts.view.committedVersion(file.id) === NONE;
  }

  async settle(file: OpenFile, caller: Interruptible | undefined): Promise<void> {
    const { sessions, log, view, resolver, writeback, locks, isContested } = this.parts;
    file.publish();
    const session = sessions.of(file.id);
    if (file.isExclusive || session.isSilent || !isContested(view.resolve(file.attributes().parent))) return;
    writeback.hurry(log.ofNode(file.id));
    const committed = (): Promise<void> => writeback.drained(() => log.ofNode(file.id));
    await session.attempt(PATIENCE_MS, committed, caller, { what: "lock", node: file.id });
    // If the other file is empty too, and has arrived, the two have been merged.
    const { parent, conflict } = file.attributes();
    if (conflict?.wanted === undefined) return;
    await resolver.name(parent, conflict.wanted, caller);
    const rival = view.node(view.resolvedEntry(parent, conflict.wanted));
    if (rival && isRegular(rival.mode) && !locks.holds(file.id, () => true)) file.rival ??= rival.id;
  }
}
