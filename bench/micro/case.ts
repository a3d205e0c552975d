export interface Case {
  readonly name: string;
  /** What one call handles, where a rate makes sense. */
  readonly bytes?: number;
  /** Its result is for `isRight`. */
  run(): unknown;
  /** Asked outside the timed calls. */
  isRight(result: unknown): boolean;
}

export interface Suite {
  readonly name: string;
  /** Passes its cases to `measure`, and cleans up after them. `scratch` is an empty folder. */
  run(measure: (cases: readonly Case[]) => Promise<void>, scratch: string): Promise<void>;
}

export function caseOf<Result>(
  name: string,
  bytes: number | undefined,
  run: () => Result | Promise<Result>,
  isRight: (result: Result) => boolean,
): Case {
  return { name, bytes, run, isRight };
}
