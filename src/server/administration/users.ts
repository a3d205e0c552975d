import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import type { RegistryService, UserReport } from "../../protocol/administration.js";
import { FsError } from "../../protocol/errors.js";
import { addInvitation } from "../invitations.js";
import type { Edit, Registry } from "../registry/registry.js";
import { DEVICES, INVITATIONS, TEAMS, USERS } from "../registry/tables.js";
import { wallMs } from "../wall-time.js";
import { type Office, pageOf } from "./office.js";

export function users(
  { registry, platform }: Office,
  { after }: RequestOf<RegistryService["users"]>,
): ReplyOf<RegistryService["users"]> {
  const { page, more } = pageOf(registry.all(USERS).keys(), after);
  const items = new Map<string, UserReport>();
  for (const name of page)
    items.set(name, { name, admin: registry.get(USERS, name)?.admin ?? false, devices: [], invitations: 0 });
  for (const { user, name, revoked = false } of registry.all(DEVICES).values())
    items.get(user)?.devices.push({ name, revoked });
  for (const { user, device, expiresMs } of registry.all(INVITATIONS).values()) {
    const item = items.get(user);
    if (item && device === undefined && expiresMs >= wallMs(platform.clock)) item.invitations++;
  }
  return { items: [...items.values()], more };
}

export async function inviteUser(
  { platform, registry }: Office,
  { user, ...terms }: RequestOf<RegistryService["inviteUser"]>,
): Promise<ReplyOf<RegistryService["inviteUser"]>> {
  return { token: await addInvitation(platform, registry, user, terms) };
}

export function changeUser(
  { registry }: Office,
  { user, how }: RequestOf<RegistryService["changeUser"]>,
): Promise<void> {
  return registry.change((edit) => {
    if (!registry.get(USERS, user))
      throw new FsError("ENOENT", `there is no user "${user}"; "mfs user list" shows them`);
    const hasOtherAdmin = [...registry.all(USERS)].some(([name, { admin }]) => admin && name !== user);
    if (how !== "promote" && !hasOtherAdmin)
      throw new FsError("EBUSY", `${user} is the only administrator; make another one first`);
    if (how === "remove") return removeUser(registry, edit, user);
    edit.put(USERS, user, { admin: how === "promote" });
    // An invitation that has yet to be used would give the status back.
    for (const [key, invitation] of registry.all(INVITATIONS))
      if (how === "demote" && invitation.user === user && invitation.admin)
        edit.put(INVITATIONS, key, { ...invitation, admin: false });
  });
}

export function revokeDevice(
  { registry }: Office,
  { device }: RequestOf<RegistryService["revokeDevice"]>,
): Promise<void> {
  return registry.change((edit) => {
    const found = [...registry.all(DEVICES)].find(([, { name }]) => name === device);
    if (!found) throw new FsError("ENOENT", `there is no device "${device}"; "mfs user list" shows them`);
    edit.put(DEVICES, found[0], { ...found[1], revoked: true });
  });
}

function removeUser(registry: Registry, edit: Edit, user: string): void {
  edit.delete(USERS, user);
  for (const [key, record] of registry.all(DEVICES))
    if (record.user === user) edit.put(DEVICES, key, { ...record, revoked: true });
  for (const [key, invitation] of registry.all(INVITATIONS))
    if (invitation.user === user && invitation.device === undefined) edit.delete(INVITATIONS, key);
  leaveTeams(registry, edit, user);
}

export function leaveTeams(registry: Registry, edit: Edit, leaver: string): void {
  for (const [team, members] of registry.all(TEAMS))
    if (members.includes(leaver))
      edit.put(
        TEAMS,
        team,
        members.filter((member) => member !== leaver),
      );
}
