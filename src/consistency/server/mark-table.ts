import { CLEAN, type Mark, type Unsent } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import type { Pull } from "./outbox.js";
import type { Identity } from "./session.js";

/** What the server knows of one device's uncommitted updates to one node. */
export interface HeldMark {
  readonly node: Id;
  readonly writer: Identity;
  /** Orders marks by their arrival. */
  readonly sequence: number;
  /** How many invalidations the writer had sent by then, in its session. */
  readonly notice: number;
  readonly upTo: Id;
  /** Neither `upTo` nor a later update to the node has been committed. */
  pending: boolean;
  /** If set, it tells the whole difference. */
  unsent: Unsent | undefined;
  /** If set, it tells a part of the difference. */
  latest: Unsent | undefined;
  readonly namesOnly: boolean;
  namesPull: Pull | undefined;
  contentsPull: Pull | undefined;
}

/** Whether a reader must pull before it sees the node's attributes, or with `contents` its data. */
export function needsPull(mark: HeldMark, contents: boolean): boolean {
  return contents || !mark.unsent;
}

const NO_MARKS: readonly HeldMark[] = [];

/** Marks by node and by device. Past its bound it drops the oldest of the device that has most. */
export class MarkTable {
  /** That of the latest mark. */
  sequence = 0;
  private size = 0;
  private readonly byNode = new Map<Id, readonly HeldMark[]>();
  private readonly byDevice = new Map<number, Map<Id, HeldMark>>();

  constructor(
    private readonly maxMarks: number,
    /**
     * What others were told of this node, because of this device's mark or the lack of one, no longer holds. With
     * `namesOnly`, its outline still does.
     */
    private readonly outdated: (node: Id, device: number, namesOnly?: boolean) => void,
  ) {}

  on(node: Id): readonly HeldMark[] {
    return this.byNode.get(node) ?? NO_MARKS;
  }

  get(node: Id, device: number): HeldMark | undefined {
    return this.byDevice.get(device)?.get(node);
  }

  countOf(device: number): number {
    return this.byDevice.get(device)?.size ?? 0;
  }

  /** Replaces the device's mark on a node. The parts of `mark` that are already committed are left out. */
  add(writer: Identity, mark: Mark, notice: number, isCommitted: (update: Id) => boolean): void {
    const { node, upTo } = mark;
    const old = this.get(node, writer.device);
    const pending = upTo !== CLEAN && !isCommitted(upTo);
    const unsent = upTo !== CLEAN && mark.unsent && !isCommitted(mark.unsent.version) ? mark.unsent : undefined;
    if (!pending && !unsent) {
      if (old) this.delete(old);
      return;
    }
    if (old) this.unlink(old);
    const held: HeldMark = {
      node,
      writer,
      sequence: ++this.sequence,
      notice,
      upTo,
      pending,
      unsent,
      latest: mark.latest && !isCommitted(mark.latest.version) ? mark.latest : undefined,
      namesOnly: mark.namesOnly === true && !unsent,
      namesPull: undefined,
      contentsPull: undefined,
    };
    this.byNode.set(node, [...this.on(node), held]);
    const marks = this.byDevice.get(writer.device) ?? new Map<Id, HeldMark>();
    this.byDevice.set(writer.device, marks.set(node, held));
    const isRepeat = unsent && old?.unsent?.version === unsent.version && old.upTo === upTo;
    if (!isRepeat) this.outdated(node, writer.device, held.namesOnly);
    if (++this.size > this.maxMarks) this.shed();
  }

  /** An update of `device` to `node` has been committed. */
  committed(node: Id, device: number, update: Id, isStore: boolean): void {
    const mark = this.get(node, device);
    if (!mark) return;
    // Only the reply to a pull says whether earlier updates, or a store, are still in the log.
    const awaitsReply = !mark.unsent && (mark.namesPull ?? mark.contentsPull) !== undefined;
    if (update >= mark.upTo && !awaitsReply) mark.pending = false;
    if (isStore && mark.latest && update >= mark.latest.version) mark.latest = undefined;
    if (isStore && mark.unsent && update >= mark.unsent.version) {
      mark.unsent = undefined;
      this.outdated(node, device);
    }
    if (!mark.pending && !mark.unsent) this.delete(mark);
  }

  delete(mark: HeldMark): void {
    this.unlink(mark);
    if (mark.unsent || mark.namesOnly) this.outdated(mark.node, mark.writer.device, mark.namesOnly);
  }

  /** Deletes a device's marks up to a sequence number. */
  deleteThrough(device: number, sequence: number): void {
    for (const mark of this.byDevice.get(device)?.values() ?? []) {
      if (mark.sequence > sequence) break;
      this.delete(mark);
    }
  }

  private unlink(mark: HeldMark): void {
    const others = this.on(mark.node).filter((other) => other !== mark);
    if (others.length > 0) this.byNode.set(mark.node, others);
    else this.byNode.delete(mark.node);
    const marks = this.byDevice.get(mark.writer.device);
    if (marks?.delete(mark.node)) this.size--;
    if (marks?.size === 0) this.byDevice.delete(mark.writer.device);
  }

  private shed(): void {
    const largest = [...this.byDevice.values()].reduce((a, b) => (b.size > a.size ? b : a));
    let count = Math.ceil(this.maxMarks / 100);
    for (const mark of largest.values()) {
      if (count-- === 0) break;
      this.delete(mark);
    }
  }
}
