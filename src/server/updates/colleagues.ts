import type { Id } from "../../protocol/ids.js";
import { Access } from "../access.js";
import type { Services } from "../calls/caller.js";
import type { View } from "../ledger/view.js";
import type { Colleagues } from "./arbiter.js";

/** `taken` has the exclusive creates whose names another device has taken on loan. */
export function colleaguesIn(view: View, { people, consistency }: Services, taken?: ReadonlySet<Id>): Colleagues {
  return {
    haveTaken: (create) => taken?.has(create) ?? false,
    isLongGone: (device) => consistency.arrivals.isLongGone(device),
    nameOf: (device) => people.device(device).name,
    accessOf: (device) => new Access(view, people.principalOf(device), device),
  };
}
