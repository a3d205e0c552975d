const MAX_PROBLEMS = 1000;

export interface CheckReport {
  readonly checked: Record<string, number>;
  readonly problems: string[];
}

/** What a check has counted, and what it has found wrong. */
export class Findings {
  private readonly checked: Record<string, number> = { nodes: 0, entries: 0, versions: 0, chunks: 0, packs: 0 };
  private readonly problems: string[] = [];
  private omitted = 0;
  /** Goes before each problem. */
  where = "";

  count(kind: string): void {
    this.checked[kind] = (this.checked[kind] ?? 0) + 1;
  }

  problem(text: string): void {
    if (this.problems.length < MAX_PROBLEMS) this.problems.push(this.where + text);
    else this.omitted++;
  }

  expectCount(what: string, recorded: number, actual: number): void {
    if (recorded !== actual) this.problem(`${what}: ${recorded} recorded, ${actual} found`);
  }

  report(): CheckReport {
    const more = this.omitted > 0 ? [`and ${this.omitted} more`] : [];
    return { checked: this.checked, problems: [...this.problems, ...more] };
  }
}
