import { describe } from "vitest";
import { findPrograms } from "../../bench/stores/postgres.js";

/** Tests that need PostgreSQL. Where it is not installed they are skipped, with the reason, except in CI. */
export function describePostgres(name: string, body: () => void): void {
  if (process.env.CI || findPrograms()) describe(name, body);
  else {
    console.warn(`Skipping "${name}": PostgreSQL is not installed`);
    describe.skip(`${name} (PostgreSQL is not installed)`, body);
  }
}
