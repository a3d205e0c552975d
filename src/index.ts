/** The library: a server, and a client in the manner of `fs.promises` that needs no mount. */

export type { Administration } from "./cachemgr/admin/administration.js";
export type {
  Availability,
  Client,
  ClientStatus,
  ConflictReport,
  GroupReport,
  PinStatus,
  RefusedUpdate,
} from "./cachemgr/client.js";
export { parseConfig } from "./cachemgr/config.js";
export { DEFAULT_SETTINGS, PAPER_SETTINGS, type Settings } from "./cachemgr/settings.js";
export { type ConnectOptions, connect } from "./library/connecting.js";
export { Files, type OpenMode, type Time, type WriteOptions } from "./library/files.js";
export type { Data, OpenFile } from "./library/open-file.js";
export type { Path, User } from "./library/paths.js";
export {
  type InviteOptions,
  invite,
  migrate,
  type Server,
  type ServerOptions,
  startServer,
} from "./library/serving.js";
export type { Stats } from "./library/stats.js";
export type { Logger, Platform } from "./platform/platform.js";
export { realPlatform } from "./platform/real/platform.js";
export { Simulation } from "./platform/simulated/simulation.js";
export { FsError, SetupError } from "./protocol/errors.js";
