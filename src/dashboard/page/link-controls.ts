import { MAX_LINK_BYTES_PER_SECOND, MIN_LINK_BYTES_PER_SECOND } from "../limits.js";
import type { LinkSetting } from "../site.js";
import { h } from "./dom.js";
import { Draft } from "./draft.js";
import type { Act } from "./feed.js";
import { formatRate } from "./parts.js";

/** The speed of an emulated link, on a slider whose steps are half a doubling, and a button that cuts it. */
export class LinkControls {
  private readonly draft: Draft<Partial<LinkSetting>>;

  constructor(act: Act, redraw: () => void) {
    this.draft = new Draft((changes) => act("link", changes), redraw);
  }

  controls(setting: LinkSetting): HTMLElement {
    const { bytesPerSecond, isCut } = { ...setting, ...this.draft.value };
    const change = (changes: Partial<LinkSetting>): void => this.draft.set({ ...this.draft.value, ...changes });
    return h(
      "div.emulation",
      { key: "emulation" },
      h("label", { for: "speed" }, "Try a speed"),
      h("input", {
        id: "speed",
        type: "range",
        min: Math.log2(MIN_LINK_BYTES_PER_SECOND),
        max: Math.log2(MAX_LINK_BYTES_PER_SECOND),
        step: 0.5,
        value: Math.log2(bytesPerSecond),
        "aria-valuetext": formatRate(bytesPerSecond),
        on: { input: ({ value }) => change({ bytesPerSecond: Math.round(2 ** Number(value)) }) },
      }),
      h("span.speed", {}, isCut ? h("s", {}, formatRate(bytesPerSecond)) : formatRate(bytesPerSecond)),
      h(
        isCut ? "button.primary" : "button",
        { on: { click: () => change({ isCut: !isCut }) } },
        isCut ? "Mend the link" : "Cut the link",
      ),
    );
  }
}
