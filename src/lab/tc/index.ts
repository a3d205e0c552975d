export type { Host } from "./host.js";
export { type ClientHost, Topology } from "./topology.js";
