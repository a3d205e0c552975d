import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { EVERYONE } from "../../protocol/access.js";
import type { RegistryService } from "../../protocol/administration.js";
import { FsError } from "../../protocol/errors.js";
import { MAX_TEAM_MEMBERS } from "../../protocol/limits.js";
import type { People } from "../registry/people.js";
import { TEAMS } from "../registry/tables.js";
import { type Office, pageOf } from "./office.js";
import { leaveTeams } from "./users.js";

export const MAX_TEAMS = 10_000;
/** Even the largest fit in one message. */
const PAGE_TEAMS = 8;

export function teams(
  { registry }: Office,
  { after }: RequestOf<RegistryService["teams"]>,
): ReplyOf<RegistryService["teams"]> {
  const { page, more } = pageOf(registry.all(TEAMS).keys(), after, PAGE_TEAMS);
  return { items: page.map((name) => ({ name, members: [...(registry.get(TEAMS, name) ?? [])] })), more };
}

export function changeTeam(
  { registry, people }: Office,
  { team, how, members }: RequestOf<RegistryService["changeTeam"]>,
): Promise<void> {
  return registry.change((edit) => {
    const old = registry.get(TEAMS, team);
    if (team === EVERYONE)
      throw new FsError("EINVAL", `"${EVERYONE}" is built in, and holds every user; name another team`);
    if (how === "create") {
      if (people.exists(team))
        throw new FsError("EEXIST", `a user or a team is called "${team}" already; choose another name`);
      if (registry.all(TEAMS).size >= MAX_TEAMS)
        throw new FsError("ENOSPC", `there are ${MAX_TEAMS} teams, which is the limit; remove some`);
    } else if (!old) throw new FsError("ENOENT", `there is no team "${team}"; "mfs team list" shows them`);

    if (how === "remove") {
      edit.delete(TEAMS, team);
      return leaveTeams(registry, edit, team);
    }
    const wanted = new Set(old);
    const outer = [team, ...people.teamsOf(team)];
    for (const member of members) {
      if (how !== "drop") wanted.add(checkedMember(people, member, outer));
      else if (!wanted.delete(member))
        throw new FsError("ENOENT", `${team} has no member "${member}"; "mfs team list" shows them`);
    }
    if (wanted.size > MAX_TEAM_MEMBERS)
      throw new FsError("E2BIG", `a team has at most ${MAX_TEAM_MEMBERS} members; put teams in it instead`);
    edit.put(TEAMS, team, [...wanted].sort());
  });
}

export function checkKnown(people: People, name: string): void {
  if (!people.exists(name))
    throw new FsError("ENOENT", `there is no user or team "${name}"; invite the user, or create the team, first`);
}

function checkedMember(people: People, member: string, outer: readonly string[]): string {
  if (outer.includes(member)) throw new FsError("EINVAL", `that would put ${member} inside itself; leave it out`);
  if (member === EVERYONE) throw new FsError("EINVAL", `"${EVERYONE}" cannot be in a team; name it in an access list`);
  checkKnown(people, member);
  return member;
}
