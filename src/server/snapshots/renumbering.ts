import { firstIndex } from "../../platform/search.js";
import { deviceOf, IDS_PER_DEVICE, type Id, NONE } from "../../protocol/ids.js";
import type { SnapshotRecord } from "../tables.js";

/**
 * A file and its snapshot are different nodes to a client, yet a snapshot cannot afford to number each of its nodes. It
 * reserves one range instead, in which the identifiers that each device had used so far lie end to end.
 */
export class Renumbering {
  /** By device, in the order of their numbers. */
  private readonly starts = new Map<number, Id>();
  private readonly spans: { readonly start: Id; readonly end: Id; readonly device: number }[] = [];

  constructor({ firstId, counts }: Pick<SnapshotRecord, "firstId" | "counts">) {
    let start = firstId;
    for (const [device, count] of counts) {
      this.starts.set(device, start);
      this.spans.push({ start, end: start + count, device });
      start += count;
    }
  }

  frozen(id: Id): Id {
    const start = id === NONE ? undefined : this.starts.get(deviceOf(id));
    return start === undefined ? NONE : start + (id % IDS_PER_DEVICE);
  }

  /** 0 for an identifier that is not of this snapshot. */
  original(id: Id): Id {
    const span = this.spans[firstIndex(this.spans, ({ end }) => end > id)];
    return span && span.start <= id ? span.device * IDS_PER_DEVICE + (id - span.start) : NONE;
  }
}
