import { createHash } from "node:crypto";
import { barsHtml } from "./bars.js";
import { escapeHtml, type FormattedColumn, formatColumns } from "./format.js";
import { plotHtml, plotScript, plotStyle } from "./plots.js";
import type { Chart, Report, Section, Table } from "./report.js";
import { STYLE } from "./style.js";

function tableHtml(table: Table): string {
  const columns = formatColumns(table);
  const row = (tag: string, textOf: (column: FormattedColumn) => string | undefined): string => {
    const cell = (column: FormattedColumn): string =>
      `<${tag}${column.isNumeric ? ' class="number"' : ""}>${escapeHtml(textOf(column) ?? "")}</${tag}>`;
    return `<tr>${columns.map(cell).join("")}</tr>`;
  };
  return `<div class="table" tabindex="0"><table>
<thead>${row("th", ({ title }) => title)}</thead>
<tbody>${table.rows.map((_, index) => row("td", ({ cells }) => cells[index])).join("\n")}</tbody>
</table></div>`;
}

function chartHtml(chart: Chart): string {
  const body = chart.kind === "bars" ? barsHtml(chart) : plotHtml(chart);
  return `<figure><figcaption>${escapeHtml(chart.title)}</figcaption>\n${body}</figure>`;
}

function sectionHtml({ title, text = [], table, charts = [] }: Section): string {
  return [
    `<section><h2>${escapeHtml(title)}</h2>`,
    ...text.map((paragraph) => `<p>${escapeHtml(paragraph)}</p>`),
    ...(table ? [tableHtml(table)] : []),
    ...(charts.length > 0 ? [`<div class="charts">${charts.map(chartHtml).join("\n")}</div>`] : []),
    "</section>",
  ].join("\n");
}

/** A page that needs no other file. Its policy lets it load nothing, and run only its own script. */
export function reportHtml({ title, method, sections }: Report): string {
  const script = plotScript();
  const hash = createHash("sha256").update(script).digest("base64");
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-${hash}'">
<title>${escapeHtml(title)}</title>
<style>${plotStyle()}${STYLE}</style>
</head>
<body>
<h1>${escapeHtml(title)}</h1>
<dl>${method.map(([name, value]) => `<dt>${escapeHtml(name)}</dt><dd>${escapeHtml(value)}</dd>`).join("\n")}</dl>
${sections.map(sectionHtml).join("\n")}
<script>${script}</script>
</body>
</html>
`;
}
