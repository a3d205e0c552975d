import type { TeamChange } from "../../cachemgr/admin/people.js";
import { parseHostPort } from "../../library/addresses.js";
import type { UserReport } from "../../protocol/administration.js";
import { columns, plural } from "../output.js";
import { anyMount, askAdmin, type Common, tell } from "./asking.js";

function rowOf({ name, admin, devices, invitations }: UserReport): string[] {
  const named = devices.map((device) => (device.revoked ? `${device.name} (revoked)` : device.name));
  const waiting = invitations > 0 ? [`${plural(invitations, "invitation")} unused`] : [];
  return [name, admin ? "admin" : "", [...named, ...waiting].join(", ")];
}

export async function users(options: Common): Promise<void> {
  const found = await askAdmin(anyMount(options), "people", "users");
  tell(options, found, ...columns([["USER", "ROLE", "DEVICES"], ...found.map(rowOf)]));
}

export async function invite(
  user: string,
  options: Common & { readonly admin?: boolean; readonly expires?: number; readonly address?: string },
): Promise<void> {
  const where = options.address === undefined ? {} : parseHostPort(options.address);
  const url = await askAdmin(anyMount(options), "people", "invite", {
    user,
    admin: options.admin,
    lifetimeMs: options.expires,
    ...where,
  });
  tell(options, { url }, url);
}

export async function changeUser(user: string, how: "promote" | "demote" | "remove", options: Common): Promise<void> {
  await askAdmin(anyMount(options), "people", "changeUser", { user, how });
  const outcomes = {
    promote: "is an administrator.",
    demote: "is not an administrator.",
    remove: "is removed, and their devices are revoked. Their files stay.",
  };
  tell(options, { user, how }, `${user} ${outcomes[how]}`);
}

export async function revoke(device: string, options: Common): Promise<void> {
  await askAdmin(anyMount(options), "people", "revoke", { device });
  tell(
    options,
    { device, revoked: true },
    `${device} is revoked, and its connection is closed. What its cache holds stays on it.`,
    'Any files that it had deleted ahead of unsent work come back within two minutes; "mfs conflicts" lists them.',
  );
}

export async function teams(options: Common): Promise<void> {
  const found = await askAdmin(anyMount(options), "people", "teams");
  const rows = found.map(({ name, members }) => [name, members.join(", ")]);
  tell(
    options,
    found,
    ...(rows.length > 0
      ? columns([["TEAM", "MEMBERS"], ...rows])
      : ['There are no teams. "mfs team create" makes one.']),
  );
}

export async function changeTeam(change: TeamChange, options: Common): Promise<void> {
  const mount = anyMount(options);
  await askAdmin(mount, "people", "changeTeam", change);
  const team = (await askAdmin(mount, "people", "teams")).find(({ name }) => name === change.team);
  tell(options, team, team ? `${team.name}: ${team.members.join(", ") || "no members"}` : `${change.team} is removed.`);
}
