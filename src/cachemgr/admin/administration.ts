import { AccessLists } from "./access-lists.js";
import { Backups } from "./backups.js";
import { Desk, type DeskParts } from "./desk.js";
import { People } from "./people.js";
import { Snapshots } from "./snapshots.js";
import { Volumes } from "./volumes.js";

/** Each call takes plain data and gives plain data. Paths are text, from the root of the mount. */
export class Administration {
  readonly access: AccessLists;
  readonly people: People;
  readonly volumes: Volumes;
  readonly snapshots: Snapshots;
  readonly backups: Backups;

  constructor(parts: DeskParts) {
    const desk = new Desk(parts);
    this.access = new AccessLists(desk);
    this.people = new People(desk);
    this.volumes = new Volumes(desk);
    this.snapshots = new Snapshots(desk);
    this.backups = new Backups(desk);
  }
}
