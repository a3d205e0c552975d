import type { Clock } from "../../platform/clock.js";
import { Right } from "../../protocol/access.js";
import { type Attributes, governorOf, withXattr, xattrBytes } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_XATTR_BYTES, MAX_XATTR_NAME_BYTES, MAX_XATTR_VALUE_BYTES } from "../../protocol/limits.js";
import { isBytes, type Name } from "../../protocol/names.js";
import { applySetattr } from "../../protocol/updates.js";
import type { AttributeChanges, Interruptible } from "../file-system.js";
import type { OpenFile } from "../files/open-file.js";
import type { OpenFiles } from "../files/open-files.js";
import type { Opener } from "../files/opener.js";
import type { Recorder, SetattrFields } from "../log/recorder.js";
import type { Quotas } from "../quotas.js";
import type { Sessions } from "../session/sessions.js";
import type { Completion } from "../writeback/completion.js";
import type { Refresher } from "./refresher.js";
import type { Resolver } from "./resolver.js";
import type { Rights } from "./rights.js";
import type { Stats } from "./stats.js";

const MAX_TIME_NS = 2n ** 63n - 1n;

export interface EditorParts {
  readonly clock: Clock;
  readonly resolver: Resolver;
  readonly rights: Rights;
  readonly quotas: Quotas;
  readonly refresher: Refresher;
  readonly sessions: Sessions;
  readonly recorder: Recorder;
  readonly files: OpenFiles;
  readonly opener: Opener;
  readonly stats: Stats;
  readonly completion: Completion;
}

/** Changes to sizes, modes, owners, times and extended attributes. */
export class AttributeEditor {
  constructor(private readonly parts: EditorParts) {}

  async set(id: Id, changes: AttributeChanges, caller: Interruptible | undefined): Promise<void> {
    const { resolver, opener, files, stats, completion } = this.parts;
    await completion.admit(caller);
    if (changes.size === undefined) {
      await resolver.node(id, caller);
      await this.#demand(stats.node(id), changes, caller);
      return this.#record(stats.node(id), this.#fieldsOf(changes));
    }
    const file = await opener.open(id, true, changes.size > 0 ? "now" : "none", caller);
    try {
      await this.setOpen(file, changes, caller);
      file.flush();
      await this.parts.completion.recorded();
      await completion.closed(file);
    } finally {
      files.release(file, true);
    }
  }

  async setOpen(file: OpenFile, changes: AttributeChanges, caller: Interruptible | undefined): Promise<void> {
    const { size } = changes;
    const fields = this.#fieldsOf(changes);
    if (size === undefined && !file.unlinked) await this.#demand(file.attributes(), changes, caller);
    if (size !== undefined && this.parts.quotas.isTight(file, size)) await this.parts.quotas.admit(file, size, caller);
    if (size !== undefined && size !== file.body.size) {
      await file.truncate(size, caller);
      // The new version carries its own time.
      if (changes.mtimeNs === "now") fields.mtimeNs = undefined;
      if (file.writers === 0) file.publish();
    } else if (size !== undefined) fields.mtimeNs ??= this.parts.clock.wallNs();
    if (size === undefined || Object.values(fields).some((value) => value !== undefined))
      await this.#record(file.attributes(), fields);
  }

  async xattrs(id: Id, caller: Interruptible | undefined): Promise<[Name, Buffer][]> {
    if (this.parts.files.of(id).length === 0) await this.parts.resolver.node(id, caller);
    const { stats, rights, sessions, refresher } = this.parts;
    const node = stats.node(id);
    if ((!node.xattrs && !node.withheld) || !(rights.in(governorOf(node)) & Right.read)) return [];
    if (node.withheld) await sessions.of(id).require(() => refresher.validate([id], "attributes"), caller);
    return stats.node(id).xattrs ?? [];
  }

  /** Without a value, removes it. */
  async setXattr(
    id: Id,
    name: Name,
    value: Buffer | undefined,
    how: "any" | "create" | "replace",
    caller: Interruptible | undefined,
  ): Promise<void> {
    if (name.length === 0 || name.length > MAX_XATTR_NAME_BYTES)
      throw new FsError("ERANGE", `an attribute's name has 1 to ${MAX_XATTR_NAME_BYTES} bytes`);
    if (!isBytes(name)) throw new FsError("EINVAL", "not an attribute's name");
    if (value && value.length > MAX_XATTR_VALUE_BYTES) throw new FsError("E2BIG", "an attribute has at most 64 KB");
    const copy = value && Buffer.from(value);
    if (copy) await this.parts.completion.admitValue(caller);
    await this.parts.completion.admit(caller);
    await this.parts.resolver.node(id, caller);
    await this.parts.rights.demandChange(this.parts.stats.node(id), false, caller);
    const node = this.parts.stats.node(id);
    const exists = node.xattrs?.some(([other]) => other === name) ?? false;
    if (how === "create" && exists) throw new FsError("EEXIST", "the attribute exists");
    if (how === "replace" && !exists) throw new FsError("ENODATA", "there is no such attribute");
    if (xattrBytes(withXattr(node.xattrs, name, copy)) > MAX_XATTR_BYTES)
      throw new FsError("ENOSPC", "a file's attributes have at most 96 KB together");
    await this.#record(node, { xattr: { name, value: copy } });
  }

  #demand(
    node: Attributes,
    { permissions, uid, gid }: AttributeChanges,
    caller: Interruptible | undefined,
  ): Promise<void> {
    return this.parts.rights.demandChange(node, (permissions ?? uid ?? gid) === undefined, caller);
  }

  #fieldsOf({ permissions, uid, gid, atimeNs, mtimeNs }: AttributeChanges): SetattrFields {
    const { stats, clock } = this.parts;
    const nowNs = clock.wallNs();
    const time = (value: bigint | "now" | undefined): bigint | undefined => {
      if (value === undefined || value === "now") return value && nowNs;
      // As on a local disk, a time outside the range is clamped.
      return value > MAX_TIME_NS ? MAX_TIME_NS : value < -MAX_TIME_NS ? -MAX_TIME_NS : value;
    };
    return {
      permissions: permissions === undefined ? undefined : permissions & 0o7777,
      uid: uid === undefined ? undefined : stats.storedUid(uid),
      gid: gid === undefined ? undefined : stats.storedGid(gid),
      atimeNs: time(atimeNs),
      mtimeNs: time(mtimeNs),
    };
  }

  async #record(node: Attributes, fields: SetattrFields): Promise<void> {
    const { files, recorder, completion, clock } = this.parts;
    for (const file of files.of(node.id)) {
      if (fields.mtimeNs !== undefined) file.setMtime(fields.mtimeNs);
      if (node.links > 0) continue;
      file.node = { ...file.node };
      applySetattr(file.node, { kind: "setattr", id: 0, node: node.id, timeNs: clock.wallNs(), ...fields });
    }
    if (node.links === 0) return;
    // The version that is being written will carry the time.
    const isChanged = files.of(node.id).some((file) => file.isChanged);
    const rest = recorder.restamp(node.id, isChanged ? { ...fields, mtimeNs: undefined } : fields);
    await completion.logged(recorder.setattr(node.id, rest));
  }
}
