import { numberKey, parseNumberKey } from "../../platform/database.js";
import { EVERYONE, type Principal } from "../../protocol/access.js";
import { FsError } from "../../protocol/errors.js";
import type { Registry } from "./registry.js";
import { DEVICES, type DeviceRecord, TEAMS, USERS } from "./tables.js";

/** Who is who, by the registry. */
export class People {
  private readonly principals = new Map<string, Principal>();
  private readonly byKey = new Map<string, number>();
  /** For each user or team, the teams that name it. */
  private memberships: Map<string, string[]> | undefined;

  constructor(private readonly registry: Registry) {
    registry.watch((hasChanged) => {
      if (hasChanged(TEAMS)) this.memberships = undefined;
      if (hasChanged(TEAMS) || hasChanged(USERS)) this.principals.clear();
    });
  }

  device(device: number): DeviceRecord {
    const record = this.registry.get(DEVICES, numberKey(device));
    if (!record) throw new FsError("EACCES", `device ${device} is not admitted`);
    return record;
  }

  devices(): Map<number, DeviceRecord> {
    return new Map([...this.registry.all(DEVICES)].map(([key, record]) => [parseNumberKey(key), record]));
  }

  withKey(key: Buffer): number | undefined {
    const devices = this.registry.all(DEVICES);
    // Devices are numbered in a row from 1, and each keeps its key for ever.
    for (let device = this.byKey.size + 1; device <= devices.size; device++)
      this.byKey.set(this.device(device).key.toString("latin1"), device);
    return this.byKey.get(key.toString("latin1"));
  }

  principalOf(device: number): Principal {
    const { user } = this.device(device);
    let principal = this.principals.get(user);
    if (!principal) {
      principal = { user, admin: this.registry.get(USERS, user)?.admin ?? false, teams: this.teamsOf(user) };
      this.principals.set(user, principal);
    }
    return principal;
  }

  /** Whether a user or a team has this name. */
  exists(name: string): boolean {
    return name === EVERYONE || this.registry.all(USERS).has(name) || this.registry.all(TEAMS).has(name);
  }

  /** Those that a user or a team is in, directly or not. */
  teamsOf(member: string): string[] {
    this.memberships ??= invert(this.registry.all(TEAMS));
    const found = new Set(this.memberships.get(member));
    for (const team of found) for (const outer of this.memberships.get(team) ?? []) found.add(outer);
    return [...found].sort();
  }
}

function invert(teams: ReadonlyMap<string, readonly string[]>): Map<string, string[]> {
  const memberships = new Map<string, string[]>();
  for (const [team, members] of teams) {
    for (const member of members) if (!memberships.get(member)?.push(team)) memberships.set(member, [team]);
  }
  return memberships;
}
