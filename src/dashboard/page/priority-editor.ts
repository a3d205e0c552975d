import type { Level, PriorityTable, Traffic } from "../../protocol/priorities.js";
import type { MountState } from "../site.js";
import { type Child, h } from "./dom.js";
import { Draft } from "./draft.js";
import type { Act } from "./feed.js";
import { card, formatRate, LEVEL_NAMES, levelTag } from "./parts.js";

const TRAFFIC_NAMES: Readonly<Record<Traffic, string>> = {
  attributes: "Looking up a file",
  callback: "News of others' changes",
  invalidate: "Announcing a change",
  pull: "The server asking for a file",
  lock: "Locks",
  renew: "Keeping the session",
  "fetch-data": "Reading a file",
  "fetch-directory": "Listing a folder",
  "store-names": "Sending name changes",
  "store-shared": "Sending shared files",
  "store-unshared": "Sending other files",
  revalidate: "Checking the cache in bulk",
  scan: "Running ahead of a search",
  prefetch: "Other guesses, and pins",
};

function field(label: string, control: Child): HTMLElement {
  return h("label.field", {}, h("span", {}, label), control);
}

/** The priority table, which is also the charts' legend. Each change takes effect at once. */
export class PriorityEditor {
  private readonly draft: Draft<PriorityTable>;

  constructor(
    private readonly act: Act,
    redraw: () => void,
  ) {
    this.draft = new Draft((table) => act("priorities", table), redraw);
  }

  card({ priorities, history, editedPriorities }: MountState): HTMLElement {
    const table = this.draft.value ?? priorities;
    const now = history.at(-1);
    const rows = table.order.map((level) =>
      this.row(table, level, (now?.up.levels[level] ?? 0) + (now?.down.levels[level] ?? 0)),
    );
    const headings = [
      h("th", {}, "Level"),
      h("th.number", {}, "Now"),
      h("th.number", {}, "At least"),
      h("th.number", {}, "Move"),
    ];
    return card(
      "priorities",
      "What goes first",
      table.uniform ? "switched off: all counts as the top level" : "most urgent at the top",
      h("table.levels", {}, h("thead", {}, h("tr", {}, headings)), h("tbody", {}, rows)),
      this.more(table),
      editedPriorities !== undefined && this.keeping(editedPriorities),
    );
  }

  private row(table: PriorityTable, level: Level, bytesPerSecond: number): HTMLElement {
    const name = LEVEL_NAMES[level];
    const move = (by: 1 | -1): HTMLElement => {
      const to = table.order.indexOf(level) + by;
      const isPossible = table.order[to] !== undefined;
      const order = table.order.filter((other) => other !== level).toSpliced(to, 0, level);
      const click = (): void => void (isPossible && this.draft.set({ ...table, order }));
      // A button that is really disabled would lose the keyboard's focus.
      const attributes = {
        "aria-label": `Move ${name} ${by < 0 ? "up" : "down"}`,
        "aria-disabled": !isPossible && "true",
      };
      return h("button.square", { ...attributes, on: { click } }, by < 0 ? "↑" : "↓");
    };
    const share = h("input", {
      type: "number",
      min: 0,
      max: 90,
      step: 0.5,
      value: Number((100 * table.minimumShares[level]).toFixed(3)),
      "aria-label": `Least share of the link for ${name}, in percent`,
      on: {
        change: ({ value }) =>
          this.draft.set({
            ...table,
            minimumShares: { ...table.minimumShares, [level]: Number((Number(value) / 100).toFixed(5)) },
          }),
      },
    });
    return h(
      "tr",
      { key: level },
      h("td", {}, levelTag(level), h("code", {}, level)),
      h("td.number", {}, bytesPerSecond > 0 ? formatRate(bytesPerSecond) : h("span.faint", {}, "–")),
      h("td.number", {}, share, " %"),
      h("td.number", {}, move(-1), move(1)),
    );
  }

  private more(table: PriorityTable): HTMLElement {
    const set = (changes: Partial<PriorityTable>): void => this.draft.set({ ...table, ...changes });
    const choice = (traffic: Traffic): HTMLElement =>
      h(
        "select",
        { on: { change: ({ value }) => set({ calls: { ...table.calls, [traffic]: value } }) } },
        Object.entries(LEVEL_NAMES).map(([value, name]) =>
          h("option", { value, selected: value === table.calls[traffic] }, name),
        ),
      );
    return h(
      "details",
      {},
      h("summary", {}, "More settings"),
      field(
        "Use priorities",
        h("input", {
          type: "checkbox",
          checked: !table.uniform,
          on: { change: ({ checked }) => set({ uniform: !checked }) },
        }),
      ),
      field(
        "Short messages pass long ones",
        h("input", {
          type: "checkbox",
          checked: table.shortFirst,
          on: { change: ({ checked }) => set({ shortFirst: checked }) },
        }),
      ),
      field(
        "Send period, in ms",
        h("input", {
          type: "number",
          min: 1,
          max: 1000,
          value: table.sendPeriodMs,
          on: { change: ({ value }) => set({ sendPeriodMs: Number(value) }) },
        }),
      ),
      (Object.keys(TRAFFIC_NAMES) as Traffic[]).map((traffic) => field(TRAFFIC_NAMES[traffic], choice(traffic))),
    );
  }

  private keeping(toml: string): HTMLElement {
    const reset = (): void => void this.act("reset-priorities", {}, "The priorities are as configured again.");
    return h(
      "div.edited",
      {},
      h(
        "p",
        {},
        h("span", {}, "Changed until the next mount or reload."),
        h("button", { on: { click: reset } }, "Reset"),
      ),
      h(
        "details",
        {},
        h("summary", {}, "To keep it, put this in your --config file"),
        h("pre", { tabindex: 0 }, new Text(toml)),
      ),
    );
  }
}
