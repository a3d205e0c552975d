/** Each is a pair, for a light page and a dark one. */
const COLOURS = [
  ["#1f6fc4", "#62a8f5"],
  ["#d9730d", "#f5a54a"],
  ["#178a5c", "#4cc794"],
  ["#c43c4e", "#f27a8a"],
  ["#7a52c7", "#b197f0"],
  ["#8a6a2f", "#d4c05a"],
  ["#17a2b8", "#6fdcea"],
  ["#d45bb0", "#f2a6dc"],
  ["#5c6670", "#aab3bd"],
  ["#86a317", "#b9dc52"],
] as const;

export const COLOUR_COUNT = COLOURS.length;

export function colourOf(series: number): string {
  return `var(--series-${series % COLOUR_COUNT})`;
}

function palette(scheme: 0 | 1): string {
  return COLOURS.map((pair, index) => `--series-${index}: ${pair[scheme]};`).join(" ");
}

export const STYLE = `
:root { color-scheme: light dark; --page: #fff; --ink: #1c2128; --faint: #59636e; --rule: #dde1e6; ${palette(0)} }
@media (prefers-color-scheme: dark) {
  :root { --page: #14171c; --ink: #e4e8ed; --faint: #9ba5b0; --rule: #313842; ${palette(1)} }
}
body { max-width: 62rem; margin: 0 auto; padding: 1rem 1rem 3rem; background: var(--page); color: var(--ink);
  font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; padding-top: 1rem; border-top: 1px solid var(--rule); }
dl { display: grid; grid-template-columns: fit-content(35%) 1fr; gap: 0.15rem 1rem; }
dt { color: var(--faint); }
dd { margin: 0; }
.table { overflow-x: auto; }
.table table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
.table th, .table td { padding: 0.3rem 0.6rem; border-bottom: 1px solid var(--rule); text-align: left; }
.table th { vertical-align: bottom; border-color: var(--faint); }
.table .number { text-align: right; }
.table td.number { white-space: nowrap; }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 26rem), 1fr)); gap: 2rem; margin-top: 1.5rem; }
figure { margin: 0; min-width: 0; break-inside: avoid; }
figcaption { font-weight: 600; margin-bottom: 0.4rem; }
.legend { display: flex; flex-wrap: wrap; gap: 0.1rem 1rem; margin: 0 0 0.5rem; padding: 0; list-style: none; font-size: 13px; }
.legend i { display: inline-block; width: 0.8em; height: 0.8em; margin-right: 0.4em; }
.bars { display: grid; grid-template-columns: fit-content(32%) minmax(0, 1fr); gap: 0.4rem 0.7rem; padding-right: 3.6rem; font-size: 13px; }
.bars svg { width: 100%; overflow: visible; }
.bars line { stroke: var(--rule); }
.bars text { fill: var(--ink); font-size: 12px; }
.name { align-self: center; text-align: right; line-height: 1.2; }
.label { color: var(--faint); font-size: 13px; }
.axis { text-align: center; }
.uplot { font-family: inherit; }
.u-legend { font-size: 13px; text-align: left; }
.u-legend tbody { display: flex; flex-wrap: wrap; gap: 0 0.4rem; }
.u-legend .u-series { margin: 0; }
.u-legend .u-series > * { padding: 1px 2px; }
.u-legend .u-series th { font-weight: 400; }
.u-legend.u-inline.u-live th::after { content: none; }
.u-legend .u-series:first-child { order: 1; visibility: hidden; color: var(--faint); }
.uplot:hover .u-series:first-child { visibility: visible; }
.u-legend .u-marker { width: 1.6em; height: 0; border-width: 3px 0 0 !important; }
`;
