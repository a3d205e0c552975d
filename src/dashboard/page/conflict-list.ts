import type { ConflictReport } from "../../cachemgr/client.js";
import { plural } from "../../platform/words.js";
import type { MountState } from "../site.js";
import { type Child, h } from "./dom.js";
import type { Act } from "./feed.js";
import { card, path } from "./parts.js";

type Side = "copy" | "original" | "both";

const STORIES: Readonly<Record<ConflictReport["kind"], (device: string) => string>> = {
  "edit/edit": (device) => `${device} changed it without having seen another change`,
  "create/create": (device) => `${device} made it when that name was already taken`,
  "edit/delete": (device) => `${device} and another computer disagreed: one changed it, one deleted it. It was kept`,
  "rename/rename": (device) => `${device} renamed it after another computer had. The first name holds`,
  "delete/fill": (device) => `${device} and another computer disagreed: one filled it, one deleted it. It was kept`,
  cycle: (device) => `${device} moved it into a folder that had been moved into it. The first move holds`,
};

/** Conflicts, with the buttons that settle them. A choice that deletes a version asks once more. */
export class ConflictList {
  private asked: { readonly id: number; readonly keep: Side } | undefined;

  constructor(
    private readonly act: Act,
    private readonly redraw: () => void,
  ) {}

  card({ status: { conflicts }, conflictCount, isReadOnly }: MountState): Child {
    if (conflictCount === 0) return undefined;
    const rows = conflicts.map((conflict) => {
      const { id, kind, deviceName, time, original } = conflict;
      return h(
        "li",
        { key: id },
        h(
          "div.grow",
          {},
          h("strong", {}, path(original ?? conflict.path)),
          h("p.faint", {}, `${STORIES[kind](deviceName)}. ${new Date(time).toLocaleString()}`),
          original !== undefined && h("p.faint", {}, `The version from ${deviceName} is `, path(conflict.path)),
        ),
        !isReadOnly &&
          h("div.buttons", { role: "group", "aria-label": `Settle ${conflict.path}` }, this.buttons(conflict)),
      );
    });
    return card(
      "conflicts",
      plural(conflictCount, "conflict"),
      isReadOnly ? "settle them through a mount that may write" : "nothing was lost",
      h("ul.rows", {}, rows),
      conflictCount > conflicts.length && h("p.faint", {}, `And ${conflictCount - conflicts.length} more.`),
    );
  }

  private buttons({ id, deviceName, original }: ConflictReport): Child {
    const settle = (keep: Side) => (): void => {
      this.asked = undefined;
      void this.act("settle", { id, keep }, "Settled.");
    };
    const ask = (keep: Side | undefined) => (): void => {
      this.asked = keep && { id, keep };
      this.redraw();
      document.getElementById(`safe-choice-${id}`)?.focus();
    };
    const harmless = (text: string, click: () => void): HTMLElement =>
      h("button", { key: "harmless", id: `safe-choice-${id}`, on: { click } }, text);
    if (original === undefined) return harmless("Mark as seen", settle("both"));
    if (this.asked?.id === id) {
      const { keep } = this.asked;
      const loser = keep === "copy" ? "the original" : `${deviceName}'s version`;
      return [
        h("button.danger", { key: "sure", on: { click: settle(keep) } }, `Delete ${loser}`),
        harmless("Cancel", ask(undefined)),
      ];
    }
    return [
      h("button", { on: { click: ask("original") } }, "Keep the original"),
      h("button", { on: { click: ask("copy") } }, `Keep ${deviceName}'s`),
      harmless("Keep both", settle("both")),
    ];
  }
}
