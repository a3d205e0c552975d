import uPlot from "uplot";
import { HISTORY_MS } from "../limits.js";
import { h } from "./dom.js";

const HEIGHT = 150;
/** While there is little to show, less time is shown. */
const SPANS_SECONDS = [30, 60];
const HEADROOM = 1.15;
const POWERS_OF_TWO = Array.from({ length: 40 }, (_, power) => 2 ** power);

/** One band of a stack. Its colour is the style sheet's variable of that name. */
interface Band {
  readonly colour: string;
  readonly values: readonly number[];
}

export interface Plotted {
  readonly agoMs: readonly number[];
  /** From the bottom up. Their number stays the same. */
  readonly bands: readonly Band[];
  /** A dashed line, with gaps. */
  readonly line?: readonly (number | null)[];
}

function colourOf(name: string): string {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
}

/** Up to the last two minutes, as stacked areas. */
export class Chart {
  private plot: uPlot | undefined;
  /** As they are painted: the highest first, each over the one before. */
  private colours: readonly string[] = [];

  constructor(
    private readonly id: string,
    private readonly format: (value: number) => string,
    private readonly leastTop: number,
  ) {}

  /** Its place in the page, which must have been updated before `draw`. */
  figure(title: string, now: string): HTMLElement {
    return h(
      "figure",
      { key: this.id },
      h("figcaption", {}, h("strong", {}, title), h("span.faint", {}, now)),
      h("div.chart", { id: this.id, "data-foreign": true, role: "img", "aria-label": `${title}, over time` }),
    );
  }

  draw({ agoMs, bands, line }: Plotted): void {
    let totals = agoMs.map(() => 0);
    const stacked = bands.map(({ values }) => {
      totals = totals.map((total, index) => total + (values[index] ?? 0));
      return totals;
    });
    this.colours = bands.map(({ colour }) => colour).reverse();
    this.plot ??= this.create();
    this.plot.setData([agoMs.map((ms) => -ms / 1000), ...stacked.reverse(), agoMs.map((_, at) => line?.[at] ?? null)]);
  }

  private create(): uPlot {
    const place = document.getElementById(this.id) as HTMLElement;
    const axis = {
      stroke: () => colourOf("faint"),
      font: `11px ${getComputedStyle(place).fontFamily}`,
      ticks: { show: false },
    };
    const points = { show: false };
    const options: uPlot.Options = {
      width: place.clientWidth,
      height: HEIGHT,
      padding: [8, 14, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: {
        x: {
          time: false,
          range: (_plot, min) => [-(SPANS_SECONDS.find((span) => span >= -min) ?? HISTORY_MS / 1000), 0],
        },
        y: { range: (_plot, _min, max) => [0, Math.max(this.leastTop, HEADROOM * max)] },
      },
      axes: [
        {
          ...axis,
          size: 24,
          grid: { show: false },
          incrs: [10, 15, 30, 60],
          space: 70,
          values: (_plot, ticks) => ticks.map((seconds) => (seconds === 0 ? "now" : `${-seconds} s ago`)),
        },
        {
          ...axis,
          size: 66,
          grid: { stroke: () => colourOf("rule"), width: 1 },
          incrs: POWERS_OF_TWO,
          space: 24,
          values: (_plot, ticks) => ticks.map((value) => (value === 0 ? "" : this.format(value))),
        },
      ],
      series: [
        {},
        ...this.colours.map((_, index) => ({ width: 0, points, fill: () => colourOf(this.colours[index] ?? "faint") })),
        { width: 1.5, dash: [5, 4], points, stroke: () => colourOf("ink") },
      ],
    };
    const plot = new uPlot(options, [[]], place);
    new ResizeObserver(() => plot.setSize({ width: place.clientWidth, height: HEIGHT })).observe(place);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => plot.redraw());
    return plot;
  }
}
