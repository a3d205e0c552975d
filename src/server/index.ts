export { checkServerData } from "./check/check.js";
export { createInvitation, type InvitationOptions } from "./invitations.js";
export { type MigrationOptions, type MigrationReport, migrateServerData } from "./migration.js";
export { type Server, startServer } from "./server.js";
export type { ServerStatus } from "./status.js";
