import { expect, it } from "vitest";
import { barsHtml } from "./bars.js";

it("lays stacked series end to end, and labels their total", () => {
  const series = [10, null, 30].map((value, index) => ({ name: `part ${index}`, values: [value] }));
  const html = barsHtml({ kind: "bars", stacked: true, title: "", xLabel: "", yLabel: "", x: ["a"], series });
  const places = [...html.matchAll(/<rect x="([\d.]+)%" y="4" width="([\d.]+)%"/g)].map((found) =>
    found.slice(1).map(Number),
  );
  expect(places).toEqual([
    [0, 25],
    [25, 0],
    [25, 75],
  ]);
  expect(html.match(/dx="4"[^>]*>[^<]*/g)).toEqual([expect.stringMatching(/>40$/)]);
});
