/** The results as small bar charts in one SVG, which follows the reader's light or dark theme. */
import { printable } from "../../dist/cli/output.js";
import { escapeHtml } from "../../dist/lab/report/format.js";
import { type Figure, type Results, valueText, winnersOf } from "./results.js";

const COLUMNS = 2;
const MARGIN = 16;
const PANEL_WIDTH = 400;
const HEADING_HEIGHT = 40;
const LINE_HEIGHT = 18;
const BAR = { left: 56, width: 240, height: 12 };

const STYLE = [
  "svg{--paper:#fff;--ink:#1f2328;--faint:#59636e;--own:#0969da;--peer:#9198a1}",
  "@media(prefers-color-scheme:dark){svg{--paper:#0d1117;--ink:#f0f6fc;--faint:#9198a1;--own:#4493f8;--peer:#656c76}}",
  "text{font:12px system-ui,sans-serif;fill:var(--ink)}",
  ".title{font-size:13px;font-weight:600}.best{font-weight:600}.faint{fill:var(--faint)}",
  ".paper{fill:var(--paper)}.own{fill:var(--own)}.peer{fill:var(--peer)}",
].join("");

function text(x: number, y: number, content: string, kind?: string): string {
  return `<text x="${x}" y="${y}"${kind ? ` class="${kind}"` : ""}>${escapeHtml(printable(content))}</text>`;
}

/** Each panel has a linear scale of its own, from zero. */
function bars(figure: Figure, systems: readonly string[]): string[] {
  const largest = Math.max(0, ...figure.values.filter((value) => typeof value === "number"));
  const winners = winnersOf(figure);
  return systems.flatMap((system, index) => {
    const value = figure.values[index];
    const y = HEADING_HEIGHT + (index + 0.5) * LINE_HEIGHT;
    if (typeof value !== "number") return [text(0, y, system), text(BAR.left, y, valueText(value), "faint")];
    const width = Math.max(1, Math.round((BAR.width * value) / (largest || 1)));
    const kind = system === "mfs" ? "own" : "peer";
    return [
      text(0, y, system),
      `<rect x="${BAR.left}" y="${y - BAR.height + 2}" width="${width}" height="${BAR.height}" class="${kind}"/>`,
      text(BAR.left + width + 6, y, `${valueText(value)} ${figure.unit}`, winners.includes(index) ? "best" : undefined),
    ];
  });
}

export function chartOf({ systems, rows }: Results): string {
  const panels = rows.flatMap(({ title, link, figures }) =>
    figures.map((figure) => [
      text(0, 12, `${title}: ${figure.label}`, "title"),
      text(0, 28, `${link}; ${figure.better} is better`, "faint"),
      ...bars(figure, systems),
    ]),
  );
  const panelHeight = HEADING_HEIGHT + systems.length * LINE_HEIGHT + MARGIN;
  const width = 2 * MARGIN + COLUMNS * PANEL_WIDTH;
  const height = MARGIN + Math.ceil(panels.length / COLUMNS) * panelHeight;
  const placed = panels.map((parts, index) => {
    const [x, y] = [MARGIN + (index % COLUMNS) * PANEL_WIDTH, MARGIN + Math.floor(index / COLUMNS) * panelHeight];
    return `<g transform="translate(${x} ${y})">${parts.join("")}</g>`;
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img">`,
    `<title>${escapeHtml(printable(`A comparison of ${systems.join(", ")}`))}</title>`,
    `<style>${STYLE}</style>`,
    `<rect width="${width}" height="${height}" rx="6" class="paper"/>`,
    ...placed,
    "</svg>\n",
  ].join("\n");
}
