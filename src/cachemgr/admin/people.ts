import { checkLabel } from "../../protocol/access.js";
import type { TeamReport, UserReport } from "../../protocol/administration.js";
import { FsError } from "../../protocol/errors.js";
import { formatInvitation } from "../../protocol/invitation.js";
import { INVITATION_MS, MAX_INVITATION_MS } from "../../protocol/limits.js";
import type { Desk } from "./desk.js";

export interface NewInvitation {
  readonly user: string;
  readonly admin?: boolean;
  readonly lifetimeMs?: number;
  /** By default, as in this device's own invitation. */
  readonly host?: string;
  readonly port?: number;
}

export interface TeamChange {
  readonly team: string;
  readonly how: "create" | "remove" | "add" | "drop";
  /** Users and teams. */
  readonly members?: readonly string[];
}

const IF_DONE = { create: "EEXIST", remove: "ENOENT", drop: "ENOENT", add: undefined };

/** Users, their devices, and teams. */
export class People {
  constructor(private readonly desk: Desk) {}

  users(): Promise<UserReport[]> {
    return this.desk.list("users");
  }

  /** An `mfs://` URL that admits one device. */
  async invite({ user, admin = false, lifetimeMs = INVITATION_MS, host, port }: NewInvitation): Promise<string> {
    const own = this.desk.parts.invitation;
    if (!(lifetimeMs >= 1 && lifetimeMs <= MAX_INVITATION_MS))
      throw new FsError("EINVAL", "an invitation cannot last that long; give a time of up to 365d");
    const { token } = await this.desk.ask("inviteUser", {
      user: checkLabel(user, "user"),
      admin,
      lifetimeMs: Math.round(lifetimeMs),
    });
    return formatInvitation({ ...own, host: host ?? own.host, port: port ?? own.port, token });
  }

  async changeUser({
    user,
    how,
  }: {
    readonly user: string;
    readonly how: "promote" | "demote" | "remove";
  }): Promise<void> {
    const isKnown = how === "remove" && (await this.users()).some(({ name }) => name === user);
    await this.desk.askOnce("changeUser", { user: checkLabel(user, "user"), how }, isKnown ? "ENOENT" : undefined);
  }

  async revoke({ device }: { readonly device: string }): Promise<void> {
    await this.desk.ask("revokeDevice", { device: checkLabel(device, "device") });
  }

  teams(): Promise<TeamReport[]> {
    return this.desk.list("teams");
  }

  async changeTeam({ team, how, members = [] }: TeamChange): Promise<void> {
    const named = members.map((member) => checkLabel(member, "user or a team"));
    await this.desk.askOnce("changeTeam", { team: checkLabel(team, "team"), how, members: named }, IF_DONE[how]);
  }
}
