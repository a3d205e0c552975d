import type { CallTable } from "../../atp/index.js";
import type { Distribution } from "../../platform/histogram.js";
import { formatBytes } from "../../platform/units.js";
import { describeDuration } from "../../platform/words.js";
import type { Measurements } from "../../protocol/measurements.js";
import { type Child, h } from "./dom.js";
import { bar, facts, formatCount, formatMs, formatShare, table } from "./parts.js";

function callTable(label: string, calls: CallTable): Child {
  const methods = Object.entries(calls).sort(([, a], [, b]) => b.count - a.count);
  const total = methods.reduce((sum, [, { count }]) => sum + count, 0);
  const rows = methods.map(([name, { count, failuresByCode, latencyMs, requestBytes, replyBytes }]) => [
    h("code", {}, name),
    formatCount(count),
    formatShare(count / total),
    Object.entries(failuresByCode)
      .map(([code, times]) => `${formatCount(times)} ${code}`)
      .join(", ") || "0",
    ...[latencyMs.mean, latencyMs.deviation, latencyMs.max].map((ms) => (latencyMs.count > 0 ? formatMs(ms) : "–")),
    formatBytes(requestBytes + replyBytes),
  ]);
  const headings = [label, "#Count", "#Share", "#Failed", "#Mean", "#Deviation", "#Longest", "#Bytes"];
  return rows.length > 0 && table(label, headings, rows);
}

function spread(label: string, { bounds, counts, count }: Distribution, format: (value: number) => string): Child {
  const rows = counts.map((inBucket, index) => {
    const bound = bounds[index];
    const name = bound === undefined ? `over ${format(bounds.at(-1) ?? 0)}` : `up to ${format(bound)}`;
    return h("li", {}, h("span", {}, name), bar(name, inBucket, count), h("span.number", {}, formatCount(inBucket)));
  });
  return h("div", {}, h("h3", {}, label), count === 0 ? h("p.faint", {}, "None so far.") : h("ul.spread", {}, rows));
}

export function measurementsBody(
  { uptimeMs, calls, transferBytes, caches, outageMs }: Measurements,
  more: readonly [string, string][] = [],
): Child {
  const ratios = Object.entries(caches).map(
    ([name, { ratio }]) => [`Hits in the ${name} cache`, ratio === null ? "–" : formatShare(ratio)] as const,
  );
  return [
    facts([
      ["Running for", describeDuration(uptimeMs)],
      ...ratios,
      ["Outages, in all", describeDuration(outageMs.sum)],
      ...more,
    ]),
    callTable("Calls made", calls.made),
    callTable("Calls served", calls.served),
    h(
      "div.spreads",
      {},
      spread("Sizes of fetches", transferBytes.fetches, formatBytes),
      spread("Sizes of stores", transferBytes.stores, formatBytes),
      spread("Lengths of outages", outageMs, describeDuration),
    ),
    h("p.faint", { key: "raw" }, "The same as ", h("a", { href: "metrics" }, "Prometheus metrics"), "."),
  ];
}
