/** A search that changes one thing at a time, keeps the best change, and goes round until nothing helps. */
import { LEVELS, type Level, MAX_TOTAL_SHARE, type PriorityTable } from "../../protocol/priorities.js";

const SHARES = [0, 0.05, 0.2, 0.5];
const PERIODS_MS = [10, 25, 50, 100, 200];
/** A smaller gain is as likely to be chance. */
const MIN_GAIN = 0.005;

export interface Scored {
  readonly table: PriorityTable;
  readonly score: number;
}

/** Undefined once there is no time left. */
export type Evaluate = (table: PriorityTable) => Promise<number | undefined>;
type Move = (table: PriorityTable) => PriorityTable[];

/** Every other place for `level`, the ends first. */
function placings(level: Level): Move {
  return (table) => {
    const others = table.order.filter((other) => other !== level);
    const places = [0, others.length, ...others.keys()];
    return places.map((place) => ({ ...table, order: others.toSpliced(place, 0, level) }));
  };
}

function sharings(level: Level): Move {
  return (table) =>
    SHARES.map((share) => ({ ...table, minimumShares: { ...table.minimumShares, [level]: share } })).filter(
      ({ minimumShares }) => LEVELS.reduce((sum, each) => sum + minimumShares[each], 0) <= MAX_TOTAL_SHARE,
    );
}

const periods: Move = (table) => PERIODS_MS.map((sendPeriodMs) => ({ ...table, sendPeriodMs }));

/** The rule of thumb for any queue, that short jobs go first, except that nobody waits for a guess. */
function lightestFirst(table: PriorityTable, busy: readonly Level[]): PriorityTable {
  const lightest = [...table.order.filter((level) => !busy.includes(level)), ...busy.toReversed()];
  return { ...table, order: [...lightest.filter((level) => level !== table.calls.prefetch), table.calls.prefetch] };
}

/** `busy` has the levels that carry anything, the heaviest first. Only their order and shares can change a score. */
export async function search(start: Scored, busy: readonly Level[], evaluate: Evaluate): Promise<Scored> {
  const keyOf = ({ order, minimumShares, sendPeriodMs }: PriorityTable): string =>
    `${order.filter((level) => busy.includes(level)).map((level) => `${level} ${minimumShares[level]}`)} ${sendPeriodMs}`;
  const tried = new Set([keyOf(start.table)]);
  const isNew = (table: PriorityTable): boolean => !tried.has(keyOf(table)) && Boolean(tried.add(keyOf(table)));
  const moves = [...busy.map(placings), ...busy.map(sharings), periods];
  // One part of a trace shows only some of what an order does, so the rule of thumb wins a tie.
  const guess = lightestFirst(start.table, busy);
  const guessed = isNew(guess) ? await evaluate(guess) : start.score;
  if (guessed === undefined) return start;
  let best = guessed <= start.score * (1 + MIN_GAIN) ? { table: guess, score: guessed } : start;
  for (let before: Scored | undefined; before !== best; ) {
    before = best;
    for (const move of moves) {
      const tables = move(best.table).filter(isNew);
      const scores = await Promise.all(tables.map(evaluate));
      for (const [index, table] of tables.entries()) {
        const score = scores[index];
        if (score !== undefined && score < best.score * (1 - MIN_GAIN)) best = { table, score };
      }
      if (scores.includes(undefined)) return best;
    }
  }
  return best;
}
