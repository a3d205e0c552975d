export type * from "./client.js";
export type * from "./file-system.js";
export { checkCache, type RescuedFile, rescueCache } from "./inspection.js";
export * from "./settings.js";
export { startClient } from "./start.js";
