import { messageOf } from "../../protocol/errors.js";
import { type ChunkChange, setChunks } from "../contents/chunk-index.js";
import { Ledger } from "../ledger/ledger.js";
import type { MetaStore } from "../stores/meta-store.js";
import type { ChunkRecord } from "../tables.js";
import type { Findings } from "./findings.js";

/**
 * Keeps the index's marks of damage true to what a check finds. Without its mark, a change in place would go on referring to
 * the damaged copy. A mark is lifted from a chunk that has come back, as when a pack was missing for a while.
 */
export class Marks {
  private ledger: Ledger | undefined;

  constructor(
    meta: MetaStore,
    private readonly findings: Findings,
  ) {
    this.ledger = new Ledger(meta);
  }

  async update(checked: readonly [string, ChunkRecord][], damaged: ReadonlySet<string>): Promise<void> {
    const changes = checked.flatMap(([key, record]): ChunkChange[] => {
      const { damaged: isMarked, ...sound } = record;
      if (damaged.has(key)) return [[key, record, { ...sound, damaged: true }]];
      return isMarked ? [[key, record, sound]] : [];
    });
    try {
      if (changes.length > 0) await this.ledger?.write((transaction) => setChunks(transaction, changes));
    } catch (error) {
      this.findings.problem(`the damaged chunks could not be marked: ${messageOf(error)}`);
      this.ledger = undefined;
    }
  }
}
