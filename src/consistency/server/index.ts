export { BatchOrder } from "./batch-order.js";
export { type Commit, Consistency } from "./consistency.js";
export { changeLocks } from "./locking.js";
export type { Sharing } from "./promises.js";
export { RIVALRY_MS } from "./rivalry.js";
export type { Identity, Peer, Session } from "./session.js";
export { type Interest, Visit } from "./visit.js";
