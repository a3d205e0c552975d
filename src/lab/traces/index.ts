export { type LoadOptions, loadTrace } from "./load.js";
export { SYNTHETIC_TRACES, type SyntheticName, syntheticTracePath } from "./synthetic.js";
export { closeTrace, type Trace } from "./trace.js";
