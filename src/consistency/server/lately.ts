import type { Clock } from "../../platform/clock.js";

/** A map that forgets each entry 10 s after it was last set. */
export class Lately<Key, Value> {
  static readonly MS = 10_000;
  /** The oldest first. */
  private readonly entries = new Map<Key, { readonly value: Value; readonly atMs: number }>();

  constructor(private readonly clock: Clock) {}

  get isEmpty(): boolean {
    this.forgetOld();
    return this.entries.size === 0;
  }

  get(key: Key): Value | undefined {
    this.forgetOld();
    return this.entries.get(key)?.value;
  }

  set(key: Key, value: Value): void {
    this.forgetOld();
    this.entries.delete(key);
    this.entries.set(key, { value, atMs: this.clock.nowMs() });
  }

  delete(key: Key): void {
    this.entries.delete(key);
  }

  private forgetOld(): void {
    for (const [key, { atMs }] of this.entries) {
      if (this.clock.nowMs() - atMs < Lately.MS) return;
      this.entries.delete(key);
    }
  }
}
