export type * from "./client.js";
export type * from "./file-system.js";
export { checkCache, type RescuedFile, rescueCache } from "./inspection.js";
export { type Activity, type CallTotals, NO_CALLS } from "./session/meter.js";
export * from "./settings.js";
export { startClient } from "./start.js";
