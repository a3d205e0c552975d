import type { Measures } from "../replay/index.js";

export type Timing = Pick<Measures, "seconds" | "readingSeconds" | "writingSeconds" | "lastCommitSeconds">;

interface Objective {
  readonly meaning: string;
  /** In seconds. Less is better. */
  score(timing: Timing): number;
}

const waiting = ({ readingSeconds, writingSeconds }: Timing): number => readingSeconds + writingSeconds;
const commit = ({ lastCommitSeconds, seconds }: Timing): number => lastCommitSeconds ?? seconds;

export const OBJECTIVES = {
  balanced: {
    meaning: "the geometric mean of the time that programs wait and the time to the last commit",
    score: (timing) => Math.sqrt(waiting(timing) * commit(timing)),
  },
  wait: { meaning: "the time that programs wait, in all calls", score: waiting },
  read: { meaning: "the time that programs spend reading", score: ({ readingSeconds }) => readingSeconds },
  finish: { meaning: "the time to the last call", score: ({ seconds }) => seconds },
  commit: { meaning: "the time to the last commit", score: commit },
} as const satisfies Record<string, Objective>;
export type ObjectiveName = keyof typeof OBJECTIVES;
