import { DEFAULT_SETTINGS, PAPER_SETTINGS, type Settings } from "../../cachemgr/index.js";

/** The `paper` preset with one of the ways to write back, and with priorities or without. */
export function paperWith(writeback: Settings["writeback"], levels: "uniform" | "priorities"): Settings {
  return { ...PAPER_SETTINGS, writeback, priorities: { ...PAPER_SETTINGS.priorities, uniform: levels === "uniform" } };
}

/** As in the paper, this stands for AFS. */
export const AFS_LIKE = paperWith("synchronous", "uniform");

export const PREFETCH_CONFIGURATIONS: Readonly<Record<string, Settings>> = {
  "no-prefetch": { ...PAPER_SETTINGS, prefetch: "off" },
  prefetch: PAPER_SETTINGS,
  default: DEFAULT_SETTINGS,
};
