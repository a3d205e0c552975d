const MAX_EDITS = 3;

/** Insertions, deletions, replacements and swaps of neighbours. */
function editsBetween(one: string, other: string): number {
  const rows = [Array.from({ length: other.length + 1 }, (_, column) => column)];
  const at = (row: number, column: number): number => rows[row]?.[column] ?? Number.POSITIVE_INFINITY;
  for (let row = 1; row <= one.length; row++) {
    const edits = [row];
    rows.push(edits);
    for (let column = 1; column <= other.length; column++) {
      const replaced = at(row - 1, column - 1) + (one[row - 1] === other[column - 1] ? 0 : 1);
      const isSwap = one[row - 1] === other[column - 2] && one[row - 2] === other[column - 1];
      const swapped = isSwap ? at(row - 2, column - 2) + 1 : replaced;
      edits.push(Math.min(at(row - 1, column) + 1, at(row, column - 1) + 1, replaced, swapped));
    }
  }
  return at(one.length, other.length);
}

/** The known word that `typed` is most likely a slip for, if any is near. */
export function nearestWord(typed: string, known: Iterable<string>): string | undefined {
  let best: { word?: string; edits: number } = { edits: Math.min(MAX_EDITS, Math.ceil(typed.length / 3)) + 1 };
  for (const word of known) {
    if (Math.abs(word.length - typed.length) >= best.edits) continue;
    const edits = editsBetween(typed.toLowerCase(), word.toLowerCase());
    if (edits < best.edits) best = { word, edits };
  }
  return best.word;
}

/** ` (did you mean "word"?)` to follow a mistyped word in a message, or nothing. */
export function didYouMean(typed: string, known: Iterable<string>): string {
  const word = nearestWord(typed, known);
  return word === undefined ? "" : ` (did you mean "${word}"?)`;
}
