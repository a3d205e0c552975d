import type { StoreKind } from "../../protocol/lines.js";

/** A guard of a commit did not hold, and nothing was written. */
export class GuardError extends Error {
  override readonly name = "GuardError";

  constructor(readonly key: string) {
    super(`the row ${JSON.stringify(key)} has changed`);
  }
}

/**
 * The service cannot be reached or will not serve now. A commit or an append that rejects with this may or may not have
 * happened. It says nothing about data: what is missing or damaged is never reported this way, nor the reverse.
 */
export class UnavailableError extends Error {
  override readonly name = "UnavailableError";

  constructor(
    message: string,
    readonly store: StoreKind = "chunk store",
  ) {
    super(message);
  }
}

/** What clients are told of an outage. Its message names hosts, and is for the server's log. */
export function lackedBy(error: unknown): StoreKind | undefined {
  return error instanceof UnavailableError ? error.store : undefined;
}
