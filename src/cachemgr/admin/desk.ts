import type { ReplyOf, RequestOf } from "../../atp/index.js";
import type { Platform } from "../../platform/platform.js";
import type { RegistryService } from "../../protocol/administration.js";
import { type Attributes, isDirectory } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, isReadOnly, ROOT_ID } from "../../protocol/ids.js";
import type { Invitation } from "../../protocol/invitation.js";
import { type Name, nameFromText } from "../../protocol/names.js";
import type { OpenFiles } from "../files/open-files.js";
import type { Entry } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { Namespace } from "../names/namespace.js";
import type { Resolver } from "../names/resolver.js";
import type { Rights } from "../names/rights.js";
import type { View } from "../names/view.js";
import type { Quotas } from "../quotas.js";
import type { Link } from "../session/link.js";
import { OUTAGE_MS, type Session } from "../session/session.js";
import type { Sessions } from "../session/sessions.js";
import type { KnownStanding } from "../standing.js";
import type { IdSource } from "../store/id-source.js";
import type { Store } from "../store/store.js";
import type { Writeback } from "../writeback/writeback.js";

export interface DeskParts {
  readonly platform: Platform;
  readonly invitation: Invitation;
  readonly sessions: Sessions;
  readonly standing: KnownStanding;
  readonly store: Store;
  readonly ids: IdSource;
  readonly log: Log;
  readonly view: View;
  readonly files: OpenFiles;
  readonly resolver: Resolver;
  readonly namespace: Namespace;
  readonly rights: Rights;
  readonly quotas: Quotas;
  readonly writeback: Writeback;
}

/** A name in a directory that the server has. */
export interface Spot {
  readonly session: Session;
  readonly directory: Id;
  readonly name: Name;
}

/** What every kind of administration needs: paths, which are text from the mount's root, and calls that need a server. */
export class Desk {
  constructor(readonly parts: DeskParts) {}

  /** Symbolic links are not followed. */
  async find(path: string): Promise<Attributes | undefined> {
    const { namespace, resolver, view } = this.parts;
    await resolver.node(ROOT_ID);
    let node = view.node(ROOT_ID);
    for (const name of namesOf(path)) node = node && (await namespace.find([node.id, name], undefined));
    return node;
  }

  async node(path: string): Promise<Attributes> {
    const node = await this.find(path);
    if (!node)
      throw new FsError(
        "ENOENT",
        `/${namesOf(path).length > 0 ? path.replace(/^\/+/, "") : ""} does not exist in the mount; check the path`,
      );
    return node;
  }

  /** The session of the volume that holds a path, which must be one that can change. */
  async volumeAt(path: string): Promise<Session> {
    const { volume } = await this.node(path);
    if (isReadOnly(volume)) throw new FsError("EROFS", "that is in a snapshot or a release, which cannot change");
    return this.parts.sessions.at(volume);
  }

  /** Where a volume can be attached. Its directory, and whatever has just happened to the name, are sent first. */
  async spot(path: string): Promise<Spot> {
    const { view, log } = this.parts;
    const name = namesOf(path).at(-1);
    if (name === undefined) throw new FsError("EBUSY", "that is the root of the mount; give a path below it");
    const parent = path.replace(/[^/]+\/*$/, "");
    const [{ id, mode }, session] = [await this.node(parent), await this.volumeAt(parent)];
    if (!isDirectory(mode)) throw new FsError("ENOTDIR", `${parent} is not a directory`);
    await this.send(session, () => [...log.ofNode(id), ...log.ofName(id, name)]);
    return { session, directory: view.resolve(id), name };
  }

  /** Waits until these are committed or refused. */
  async send(session: Session, entries: () => Iterable<Entry>): Promise<void> {
    const { writeback } = this.parts;
    writeback.hurry([...entries()]);
    await this.online(session, () => writeback.drained(entries));
  }

  /** Waits for all that this device has closed in a volume. */
  async sendAll(session: Session): Promise<void> {
    const { files, log, writeback } = this.parts;
    await files.released(files.all().map(({ id }) => id));
    writeback.flush();
    await this.online(session, () => writeback.drained(() => log.ofVolume(session.volume)));
  }

  /** Runs again in a new session if one ends, and rides out an outage as any call does. */
  async online<Result>(session: Session, work: (link: Link) => Promise<Result>): Promise<Result> {
    let result: Promise<Result> | undefined;
    let isAbandoned = false;
    const start = (): Promise<Result> => {
      result = session.withLink((link) => (isAbandoned ? Promise.reject(new FsError("EINTR")) : work(link)));
      return result;
    };
    if (await session.attempt(OUTAGE_MS, start)) return result as Promise<Result>;
    isAbandoned = true;
    throw new FsError("EHOSTDOWN", `that needs the server, and ${session.problem ?? "it does not answer"}`);
  }

  /** A call outside any session, to the server that has this one's volume. */
  ask<Method extends keyof RegistryService>(
    method: Method,
    request: RequestOf<RegistryService[Method]>,
    session: Session = this.parts.sessions.best,
  ): Promise<ReplyOf<RegistryService[Method]>> {
    const call = (link: Link): Promise<unknown> => link.wire.call(method, request as never, { priority: 0 }).reply;
    return this.online(session, call) as Promise<ReplyOf<RegistryService[Method]>>;
  }

  async list<Method extends "users" | "teams" | "volumes">(
    method: Method,
  ): Promise<ReplyOf<RegistryService[Method]>["items"]> {
    const all: { name: string }[] = [];
    for (let more = true; more; ) {
      const page = await this.ask<"users" | "teams" | "volumes">(method, { after: all.at(-1)?.name ?? "" });
      all.push(...page.items);
      more = page.more && page.items.length > 0;
    }
    return all as ReplyOf<RegistryService[Method]>["items"];
  }
}

function namesOf(path: string): Name[] {
  return path.split("/").filter(Boolean).map(nameFromText);
}
