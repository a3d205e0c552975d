import type { ReplyOf, RequestOf } from "../../atp/index.js";
import type { Platform } from "../../platform/platform.js";
import type { RegistryService } from "../../protocol/administration.js";
import { type Attributes, isDirectory } from "../../protocol/attributes.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import { type Id, isReadOnly, ROOT_ID } from "../../protocol/ids.js";
import type { Invitation } from "../../protocol/invitation.js";
import { type Name, nameFromText } from "../../protocol/names.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { OpenFiles } from "../files/open-files.js";
import { type Entry, nodeOf } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { Metadata } from "../names/metadata.js";
import type { Namespace } from "../names/namespace.js";
import type { Resolver } from "../names/resolver.js";
import type { Rights } from "../names/rights.js";
import type { View } from "../names/view.js";
import type { Quotas } from "../quotas.js";
import type { CallName, Link, Reply, Request } from "../session/link.js";
import { OUTAGE_MS, type Session } from "../session/session.js";
import type { Sessions } from "../session/sessions.js";
import type { KnownStanding } from "../standing.js";
import { pathText } from "../status.js";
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
  readonly metadata: Metadata;
  readonly view: View;
  readonly files: OpenFiles;
  readonly resolver: Resolver;
  readonly namespace: Namespace;
  readonly rights: Rights;
  readonly quotas: Quotas;
  readonly writeback: Writeback;
}

const MAX_NAMED = 100;

/** What a snapshot or a dump lacks of this mount's work. */
export interface Omissions {
  /** The first hundred paths whose changes the server has refused. */
  readonly refused?: readonly string[];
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
    if (!node) throw new FsError("ENOENT", `${pathInMount(path)} does not exist in the mount; check the path`);
    return node;
  }

  /** The session of the volume that holds a path, which must be one that can change. */
  async volumeAt(path: string): Promise<Session> {
    const { volume } = await this.node(path);
    if (isReadOnly(volume))
      throw new FsError("EROFS", "that is in a snapshot or a release; give a path in a volume that can change");
    return this.parts.sessions.at(volume);
  }

  /** Where a volume can be attached. Its directory, and whatever has just happened to the name, are sent first. */
  async spot(path: string): Promise<Spot> {
    const { view, log } = this.parts;
    const name = namesOf(path).at(-1);
    if (name === undefined) throw new FsError("EBUSY", "that is the root of the mount; give a path below it");
    const parent = path.replace(/[^/]+\/*$/, "");
    const [{ id, mode }, session] = [await this.node(parent), await this.volumeAt(parent)];
    if (!isDirectory(mode))
      throw new FsError("ENOTDIR", `${pathInMount(parent)} is not a directory; give a path in one`);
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
  async sendAll(session: Session): Promise<Omissions> {
    const { files, log, view, writeback } = this.parts;
    await files.released(files.all().map(({ id }) => id));
    writeback.flush();
    await this.online(session, () => writeback.drained(() => log.ofVolume(session.volume)));
    const refused = new Set<Id>();
    for (const { refusal, record } of log.ofVolume(session.volume))
      if (refusal && refused.add(nodeOf(record.update)).size === MAX_NAMED) break;
    return refused.size > 0 ? { refused: [...refused].map((id) => pathText(view, id)) } : {};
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

  /** The server may get it twice. */
  call<Method extends CallName>(
    session: Session,
    method: Method,
    request: Request<Method>,
    traffic: Traffic = "attributes",
  ): Promise<Reply<Method>> {
    return this.online(session, (link) => link.call(method, request, traffic).reply);
  }

  /** A call outside any session, to the server that has this one's volume. The server may get it twice. */
  ask<Method extends keyof RegistryService>(
    method: Method,
    request: RequestOf<RegistryService[Method]>,
    session: Session = this.parts.sessions.best,
  ): Promise<ReplyOf<RegistryService[Method]>> {
    return this.online(session, (link) => askOn(link, method, request));
  }

  /** For a call that fails with `ifDone` if it has been carried out before, which is no failure when it is a repeat. */
  callOnce<Method extends CallName>(
    session: Session,
    method: Method,
    request: Request<Method>,
    ifDone?: string,
  ): Promise<void> {
    return this.#once(session, (link) => link.call(method, request, "attributes").reply, ifDone);
  }

  askOnce<Method extends keyof RegistryService>(
    method: Method,
    request: RequestOf<RegistryService[Method]>,
    ifDone?: string,
  ): Promise<void> {
    return this.#once(this.parts.sessions.best, (link) => askOn(link, method, request), ifDone);
  }

  /** By which the server knows a repeat of a call that makes something. */
  nonce(): string {
    return this.parts.platform.random.bytes(16).toString("hex");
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

  async #once(session: Session, send: (link: Link) => Promise<unknown>, ifDone: string | undefined): Promise<void> {
    let tries = 0;
    try {
      await this.online(session, (link) => {
        tries++;
        return send(link);
      });
    } catch (error) {
      if (tries < 2 || ifDone === undefined || codeOf(error) !== ifDone) throw error;
    }
  }
}

function askOn<Method extends keyof RegistryService>(
  link: Link,
  method: Method,
  request: RequestOf<RegistryService[Method]>,
): Promise<ReplyOf<RegistryService[Method]>> {
  return link.wire.call(method, request as never, { priority: 0 }).reply as Promise<ReplyOf<RegistryService[Method]>>;
}

export function pathInMount(path: string): string {
  return `/${path.split("/").filter(Boolean).join("/")}`;
}

function namesOf(path: string): Name[] {
  return path.split("/").filter(Boolean).map(nameFromText);
}
