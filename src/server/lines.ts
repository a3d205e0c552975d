import type { Connection } from "../atp/index.js";
import type { Office } from "./administration/office.js";
import { Line } from "./line.js";
import { DEVICES, SERVERS, TEAMS, USERS } from "./registry/tables.js";
import type { Roster } from "./roster.js";
import { withdrawFromDevices } from "./withdrawal.js";

/** A device may reach one server under two names, and a line that it has given up lingers. Past this the oldest goes. */
const MAX_LINES_PER_DEVICE = 4;

/** Every connection of a server. */
export class Lines {
  private readonly byDevice = new Map<number, Set<Line>>();
  private informing: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly office: Office,
    private readonly roster: Roster,
  ) {
    office.registry.watch((hasChanged) => {
      if (hasChanged(DEVICES)) this.dropRevoked();
      // Other watchers of this change must have run first.
      if ([USERS, TEAMS, SERVERS].some(hasChanged)) this.informing = Promise.resolve().then(() => this.inform());
    });
  }

  accept(connection: Connection): void {
    const { people } = this.office;
    const device = people.withKey(connection.peerKey);
    if (device === undefined || people.device(device).revoked) {
      connection.close();
      return;
    }
    const lines = this.byDevice.get(device) ?? new Set<Line>();
    const line = new Line(this.office, connection, device, this.roster.enter(device, connection));
    this.byDevice.set(device, lines.add(line));
    connection.onClose(() => {
      lines.delete(line);
      if (lines.size === 0) this.byDevice.delete(device);
    });
    const [oldest] = lines;
    if (lines.size > MAX_LINES_PER_DEVICE) oldest?.connection.close();
  }

  /** Resolves when the devices in reach have heard of the registry's last change. */
  async informed(): Promise<void> {
    await this.informing;
  }

  private async inform(): Promise<void> {
    const told = await Promise.all(this.all().map(async (line) => ((await line.inform()) ? [line.device] : [])));
    const devices = told.flat();
    if (devices.length === 0) return;
    // A volume that closes meanwhile ends its sessions, and their promises with them.
    await Promise.allSettled(
      this.office.volumes.all().map(({ sessions }) => withdrawFromDevices(sessions.services, devices)),
    );
  }

  private all(): Line[] {
    return [...this.byDevice.values()].flatMap((lines) => [...lines]);
  }

  private dropRevoked(): void {
    const { people, volumes } = this.office;
    for (const line of this.all()) if (people.device(line.device).revoked) line.connection.close();
    for (const [device, { revoked }] of people.devices())
      if (revoked) for (const volume of volumes.all()) volume.sessions.services.consistency.forgetWriter(device);
  }
}
