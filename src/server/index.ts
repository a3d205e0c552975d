export { checkServerData } from "./check/check.js";
export type { CheckReport } from "./check/findings.js";
export { createInvitation, type InvitationOptions } from "./invitations.js";
export { type MigrationOptions, type MigrationReport, migrateServerData } from "./migration.js";
export { type Server, type ServerOptions, startServer } from "./server.js";
export type { ServerStatus } from "./status.js";
