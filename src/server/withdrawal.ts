/**
 * A client judges a cached file by its own directory's list. What else can close it, a list further up or the present list of a
 * snapshot's directory, the server tells of when that happens, so that no `open` has to look.
 */
import type { Session } from "../consistency/server/index.js";
import { Right } from "../protocol/access.js";
import type { Id } from "../protocol/ids.js";
import { Access } from "./access.js";
import { nodesOf, type Services } from "./calls/caller.js";
import type { View } from "./ledger/view.js";
import { stateOf } from "./updates/tree.js";

const STEP_NODES = 500;

/** By session, the rights that its user may have lost somewhere in the volume. */
export type Losses = ReadonlyMap<Session, number>;

/** Resolves when none of these clients that is in reach relies on the lost rights. */
export async function withdraw(services: Services, losses: Losses): Promise<void> {
  const { consistency } = services;
  const held = new Map<Session, Id[]>();
  for (const [session, lost] of losses) if (lost & Right.list) held.set(session, []);
  if (held.size > 0)
    consistency.promises.uses.forEach(({ promise, session, node }) => {
      if (promise) held.get(session)?.push(node);
    });
  const told: Promise<void>[] = [];
  for (const session of losses.keys())
    told.push(consistency.restrict(session, await unseen(services, session, held.get(session) ?? [])));
  await Promise.all(told);
}

/** After these devices' users have joined or left a team, or the administrators. */
export async function withdrawFromDevices(services: Services, devices: readonly number[]): Promise<void> {
  const sessions = devices.flatMap((device) => services.consistency.sessionOf(device) ?? []);
  if (sessions.length === 0) return;
  const { isRestricted } = await services.ledger.read((view) => stateOf(view, services.volume));
  if (isRestricted) await withdraw(services, new Map(sessions.map((session) => [session, Right.list])));
}

/** After directories have moved, perhaps to where some who could reach them cannot. */
export async function withdrawAfterMoves(services: Services, moves: readonly (readonly [Id, Id])[]): Promise<void> {
  const losses = new Map<Session, number>();
  await services.ledger.read(async (view) => {
    for (const session of services.consistency.sessions()) {
      const access = accessOf(services, view, session);
      for (const [from, to] of moves)
        if ((await access.inDirectory(from)) & ~(await access.inDirectory(to)) & Right.list)
          losses.set(session, Right.list);
    }
  });
  await withdraw(services, losses);
}

async function unseen(services: Services, session: Session, ids: readonly Id[]): Promise<Set<Id>> {
  const found = new Set<Id>();
  for (let start = 0; start < ids.length && !session.ended; start += STEP_NODES)
    await services.ledger.read(async (view) => {
      const access = accessOf(services, view, session);
      for await (const [id, node] of nodesOf(view, ids.slice(start, start + STEP_NODES)))
        if (node && !(await access.sees(node).catch(() => false))) found.add(id);
    });
  return found;
}

function accessOf({ people }: Services, view: View, { device }: Session): Access {
  return new Access(view, people.principalOf(device), device);
}
