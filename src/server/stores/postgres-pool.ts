/** Connections to PostgreSQL: their settings, time limits and retries, and what their errors mean. */
import pg from "pg";
import { codeOf, FsError, messageOf } from "../../protocol/errors.js";
import { UnavailableError } from "./errors.js";

const IDLE_MS = 60_000;
const MAX_ATTEMPTS = 4;
/** PostgreSQL undid the statement to end a deadlock or a conflict. */
const UNDONE = /^40(P01|001)$/;
/** The connection was ended: by the network, a shutdown or a crash. */
const ENDED = /^(08...|57P0[125]|ECONNRESET|EPIPE)$/;
/** Connection, read-only, login, no database or schema, undone, privilege, resources, lock wait, operator, and I/O. */
const NOT_SERVING = /^(08...|25006|28...|3[DF]000|40...|42501|53...|55...|57...|58030)$/;

export interface Statement {
  /** Makes it a prepared statement. */
  readonly name?: string;
  readonly text: string;
  readonly values?: unknown[];
}

class Client extends pg.Client {
  constructor(config?: pg.ClientConfig) {
    super(config);
    // When it is `pg` that gives up a login, it would leave the socket open.
    this.connection.once("error", () => this.connection.stream.destroy());
  }
}

export class PostgresPool {
  private readonly pool: pg.Pool;
  private isClosed = false;

  /** `timeoutMs` limits the wait for a connection, and then the wait for an answer. */
  constructor(url: string, size: number, timeoutMs: number) {
    this.pool = new pg.Pool({
      Client,
      connectionString: url,
      fallback_application_name: "mfs",
      max: size,
      connectionTimeoutMillis: timeoutMs,
      query_timeout: timeoutMs,
      idleTimeoutMillis: IDLE_MS,
      allowExitOnIdle: true,
      keepAlive: true,
      onConnect: (client) => configure(client, timeoutMs),
    });
    // An idle connection was lost. The pool has dropped it, and the next call finds out whether that matters.
    this.pool.on("error", () => undefined);
  }

  /** Its connection may have died unnoticed while idle, so a read is repeated on another. */
  read<Row extends unknown[]>(statement: Statement): Promise<Row[]> {
    return this.run(statement, (error) => ENDED.test(codeOf(error) ?? "") || /terminated unexp/.test(messageOf(error)));
  }

  /** It is repeated only if it is known to have done nothing. */
  write<Row extends unknown[]>(statement: Statement): Promise<Row[]> {
    return this.run(statement, (error) => UNDONE.test(codeOf(error) ?? ""));
  }

  async close(): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    await this.pool.end();
  }

  private async run<Row extends unknown[]>(
    statement: Statement,
    mayRepeat: (error: unknown) => boolean,
  ): Promise<Row[]> {
    for (let attempt = 1; ; attempt++) {
      try {
        return (await this.pool.query<Row>({ ...statement, rowMode: "array" })).rows;
      } catch (error) {
        if (attempt === MAX_ATTEMPTS || !mayRepeat(error)) throw translate(error);
      }
    }
  }
}

/** Overrides whatever the database, the role or the URL would make of what matters here. */
async function configure(client: pg.ClientBase, timeoutMs: number): Promise<void> {
  const settings = {
    // PostgreSQL gives up first, so that an abandoned statement seldom runs on.
    statement_timeout: Math.round(timeoutMs * 0.8),
    default_transaction_isolation: "read committed",
    // Plans are kept, and one made while the table was small must still suit it when it is large.
    plan_cache_mode: "force_generic_plan",
    enable_seqscan: "off",
    enable_bitmapscan: "off",
    jit: "off",
    // Frees the connections of a server whose machine has vanished.
    tcp_keepalives_idle: 60,
  };
  const { rows } = await client.query<{ read_only: string }>(`SELECT
    ${Object.entries(settings).map(([name, value]) => `set_config('${name}', '${value}', false)`)},
    set_config('synchronous_commit',
      CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, false),
    current_setting('transaction_read_only') AS read_only`);
  // A standby would answer reads with old rows.
  if (rows[0]?.read_only === "on") throw Object.assign(new Error("it is read-only, or a standby"), { code: "25006" });
}

/** The original is left behind, since an error of `pg` can refer to its client, and so to the password. */
function translate(error: unknown): Error {
  const code = codeOf(error) ?? "";
  const cause = (messageOf(error) || code).replace(/\s+/g, " ");
  if (error instanceof pg.DatabaseError && !NOT_SERVING.test(code)) {
    return new FsError("EIO", `PostgreSQL failed (${code}: ${cause}); check its log`);
  }
  return new UnavailableError(`PostgreSQL is unavailable (${cause}); ${advice(code, cause)}`, "database");
}

function advice(code: string, cause: string): string {
  if (code.startsWith("28") || /password/i.test(cause)) {
    return "check the user in the URL, PGPASSWORD or ~/.pgpass, and pg_hba.conf";
  }
  if (code === "3D000") return "create the database first, with createdb";
  if (code === "42501" || code === "3F000") return "make this user the database's owner";
  if (code === "25006") return "name the primary in the URL";
  if (code.startsWith("53")) return "check its disk, its memory and max_connections";
  if (/ssl|certificate|, open '/i.test(cause)) return "check sslmode and sslrootcert in the URL";
  return "check that it is running, and can be reached at the URL's host and port";
}
