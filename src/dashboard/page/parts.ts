/** The pieces that both pages are made of. */
import { formatBytes } from "../../platform/units.js";
import type { Level } from "../../protocol/priorities.js";
import type { Answer, Neighbour } from "../site.js";
import { type Child, h } from "./dom.js";

export const LEVEL_NAMES: Readonly<Record<Level, string>> = {
  validate: "Quick checks",
  fetch: "Files you open",
  "store-attr": "Name changes",
  "store-fast": "Shared files",
  "store-data": "Other uploads",
  prefetch: "Fetching ahead",
};

export function formatRate(bytesPerSecond: number): string {
  return `${formatBytes(Math.round(bytesPerSecond))}/s`;
}

export function formatCount(count: number): string {
  return count.toLocaleString("en");
}

export function formatMs(ms: number): string {
  if (ms >= 1000) return `${(ms / 1000).toFixed(1)} s`;
  return `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
}

export function formatShare(share: number): string {
  return `${Number((100 * share).toFixed(1))}%`;
}

export function masthead(title: string, subtitle: string, neighbours: readonly Neighbour[], state: Child): HTMLElement {
  const links = neighbours.map(({ name, link }) =>
    h("a", { href: link, "aria-current": link.endsWith(location.pathname) && "page" }, name),
  );
  return h(
    "header",
    {},
    h("img", { src: "icon.svg", alt: "MFS", width: 36, height: 36 }),
    h("div.names", {}, h("h1", {}, title), h("p.faint", {}, subtitle)),
    links.length > 0 && h("nav", { "aria-label": "Pages" }, links),
    state,
  );
}

export function chip(tone: Answer["tone"] | "plain", text: string): HTMLElement {
  return h(`span.chip.${tone}`, {}, text);
}

export function card(id: string, title: string, aside: Child, ...body: Child[]): HTMLElement {
  return h(
    "section.card",
    { key: id, id, "aria-labelledby": `${id}-title` },
    h("div.title", {}, h("h2", { id: `${id}-title` }, title), h("span.faint", {}, aside)),
    body,
  );
}

export function empty(text: string): HTMLElement {
  return h("p.empty", {}, text);
}

export function bar(label: string, done: number, total: number, colour?: Level): HTMLElement {
  return h("progress", {
    "aria-label": label,
    "data-colour": colour,
    value: Math.min(1, total > 0 ? done / total : 0).toFixed(3),
    max: 1,
  });
}

/** Isolated, so that a name in a right-to-left script cannot reorder what stands around it. */
export function path(text: string): HTMLElement {
  const nameAt = text.lastIndexOf("/") + 1;
  return h("bdi.path", {}, h("span.faint", {}, text.slice(0, nameAt)), text.slice(nameAt) || "the top folder");
}

export function levelTag(level: Level): HTMLElement {
  return h("span.level", { "data-colour": level }, LEVEL_NAMES[level]);
}

/** A heading that starts with `#` is that of a column of numbers. It scrolls sideways where it does not fit. */
export function table(label: string, headings: readonly string[], rows: readonly (readonly Child[])[]): HTMLElement {
  const cell = (tag: string, column: number): string => (headings[column]?.startsWith("#") ? `${tag}.number` : tag);
  const head = headings.map((heading, column) => h(cell("th", column), { scope: "col" }, heading.replace("#", "")));
  const body = rows.map((row) =>
    h(
      "tr",
      {},
      row.map((value, column) => h(cell("td", column), {}, value)),
    ),
  );
  return h(
    "div.scroll",
    { role: "group", "aria-label": label, tabindex: 0 },
    h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)),
  );
}

export function facts(pairs: readonly (readonly [name: string, value: Child])[]): HTMLElement {
  return h(
    "dl.facts",
    {},
    pairs.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))),
  );
}
