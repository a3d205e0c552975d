export { reportHtml } from "./html.js";
export type * from "./report.js";
export { reportText } from "./text.js";
