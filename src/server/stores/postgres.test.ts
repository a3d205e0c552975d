import pg from "pg";
import { afterAll, afterEach, beforeAll, expect, it, onTestFinished, vi } from "vitest";
import { TestPostgres } from "../../../bench/stores/postgres.js";
import { holds, metaStoreContract } from "../../../test/server/store-contracts.js";
import { waitFor } from "../../../test/support/cluster.js";
import { describePostgres } from "../../../test/support/postgres.js";
import { TcpRelay, temporaryFolder } from "../../../test/support/services.js";
import { realPlatform } from "../../platform/real/platform.js";
import { SetupError } from "../../protocol/errors.js";
import { copyRows } from "./copy.js";
import { DatabaseMetaStore } from "./database-meta-store.js";
import { UnavailableError } from "./errors.js";
import { openMetaStore } from "./open.js";
import { PostgresMetaStore } from "./postgres-meta-store.js";

/** So that a busy machine is never taken for an outage. */
const PATIENT_MS = 60_000;
const platform = realPlatform();
const row = (key, text = key) => [key, Buffer.from(text)];
const many = (count, prefix) => Array.from({ length: count }, (_, index) => row(prefix + (1000 + index)));

describePostgres("on PostgreSQL", () => {
  let postgres;
  beforeAll(async () => {
    postgres = await TestPostgres.create();
  });
  afterEach(() => void vi.unstubAllEnvs());
  afterAll(() => postgres?.close());

  async function open(url, timeoutMs = PATIENT_MS) {
    const store = await PostgresMetaStore.open(platform, url, timeoutMs);
    onTestFinished(() => store.close());
    return store;
  }

  async function relayed(url) {
    const relay = new TcpRelay(postgres.port);
    const address = url.replace(`:${postgres.port}`, `:${await relay.listen()}`);
    onTestFinished(() => relay.close());
    return { relay, address };
  }

  /** Another session, which holds a row until it is told to commit. */
  async function lockRow(url, key) {
    const client = new pg.Client(url);
    await client.connect();
    onTestFinished(() => client.end());
    await client.query(`BEGIN; SELECT FROM mfs_entries WHERE key = '${key}' FOR UPDATE`);
    return client;
  }

  const untilBlocked = (url, count) =>
    waitFor(`${count} blocked`, async () => {
      return (await postgres.query(url, "SELECT FROM pg_locks WHERE NOT granted")).length >= count;
    });

  metaStoreContract(async (test) => {
    const url = await postgres.newDatabase();
    // The worst defaults that a database could have.
    const defaults = [
      "synchronous_commit = off",
      "default_transaction_isolation = serializable",
      "bytea_output = escape",
    ];
    await postgres.query(url, defaults.map((each) => `ALTER DATABASE ${url.split("/").at(-1)} SET ${each};`).join(""));
    await test(async (afterCrash) => {
      if (afterCrash) await postgres.restart("crash");
      return open(url);
    });
  });

  it("lets many servers create the schema at once, and refuses a newer one", async () => {
    const url = await postgres.newDatabase();
    await Promise.all(Array.from({ length: 6 }, () => open(url)));
    await postgres.query(url, "CREATE OR REPLACE FUNCTION mfs_version() RETURNS int LANGUAGE sql AS 'SELECT 3'");
    await expect(openMetaStore(platform, url)).rejects.toThrow(/schema 3.*upgrade MFS/);
  });

  it("upgrades schema 1 with its rows, and shuts that version's servers out", async () => {
    const url = await postgres.newDatabase();
    await (await open(url)).commit([row("kept")]);
    await postgres.query(url, "ALTER FUNCTION mfs_commit_2 RENAME TO mfs_commit");
    await postgres.query(url, "CREATE OR REPLACE FUNCTION mfs_version() RETURNS int LANGUAGE sql AS 'SELECT 1'");
    const commitAsBefore = () =>
      postgres.query(url, "SELECT mfs_commit('{}', '{}', '{}', '{}', '{}', '{}', '{}', '{}')");
    await commitAsBefore();
    const [store] = await Promise.all(Array.from({ length: 6 }, () => open(url)));
    await store.commit([row("new")], [row("kept")]);
    await expect(commitAsBefore()).rejects.toThrow(/does not exist/);
  });

  it("runs commits that share a guard side by side, and gives a waiting change the next turn", async () => {
    const url = await postgres.newDatabase();
    const store = await open(url);
    const guards = [row("fence"), ["frozen", undefined]];
    await store.commit([row("fence"), row("held")], [guards[1]]);
    const session = await lockRow(url, "held");
    const slow = store.commit([row("held", "new")], guards);
    await untilBlocked(url, 1);
    await store.commit([row("other")], guards);
    const takeover = store.commit([row("fence", "new")], [row("fence")]);
    await untilBlocked(url, 2);
    const late = holds(store.commit([row("late")], guards));
    await untilBlocked(url, 3);
    await session.query("COMMIT");
    await Promise.all([slow, takeover]);
    expect(await late).toBe(false);
  });

  it("keeps guards exact in commits too large to queue", async () => {
    const url = await postgres.newDatabase();
    const store = await open(url);
    await store.commit([row("fence"), row("held")]);
    const session = await lockRow(url, "held");
    const slow = store.commit([row("held", "new")], [row("fence"), ["frozen", undefined]]);
    await untilBlocked(url, 1);
    const changes = [
      store.commit([row("fence", "new"), ...many(30, "a")]),
      store.commit([row("frozen"), ...many(30, "b")]),
    ];
    await untilBlocked(url, 3);
    await session.query("COMMIT");
    await Promise.all([slow, ...changes]);
    await store.commit(many(20_000, "c"));
    expect(await store.scan("c", "d", 30_000)).toHaveLength(20_000);
  });

  it("renews a lease and reads while every connection for other commits is stuck", async () => {
    const url = await postgres.newDatabase();
    const store = await open(url);
    await store.commit([row("lease"), row("held")]);
    const session = await lockRow(url, "held");
    const bulk = Array.from({ length: 20 }, () => store.commit([row("held")]));
    await untilBlocked(url, 6);
    await store.commit([row("lease", "renewed")], [row("lease")]);
    expect(await store.get("lease")).toEqual(Buffer.from("renewed"));
    await session.query("COMMIT");
    await Promise.all(bulk);
  });

  it("repeats a commit that was undone to end a deadlock", async () => {
    const url = await postgres.newDatabase();
    const store = await open(url);
    await store.commit([row("a"), row("b"), row("c")]);
    const [gate, rival] = [await lockRow(url, "b"), await lockRow(url, "c")];
    const committed = store.commit([row("a", "new"), row("b"), row("c")]);
    await untilBlocked(url, 1);
    await rival.query("SET deadlock_timeout = '100s'");
    const rivalDone = rival.query("SELECT FROM mfs_entries WHERE key = 'a' FOR UPDATE; COMMIT");
    await untilBlocked(url, 2);
    // The commit closes the circle, and so is the one to find it.
    await gate.query("COMMIT");
    await Promise.all([committed, rivalDone]);
    expect(await store.get("a")).toEqual(Buffer.from("new"));
  });

  it("holds no lock for a server that stops in the middle of sending a commit", async () => {
    const url = await postgres.newDatabase();
    const { relay, address } = await relayed(url);
    const [paused, other] = [await open(address), await open(url)];
    await paused.commit([row("fence")]);
    const stopped = new Promise((resolve) => {
      relay.filter = (data, _direction, socket) => {
        resolve(socket);
        return data.subarray(0, -1);
      };
    });
    const lost = expect(paused.commit([row("a")], [row("fence")])).rejects.toThrow(UnavailableError);
    const socket = await stopped;
    await other.commit([row("fence", "taken")], [row("fence")]);
    socket.destroy();
    await lost;
    expect(await other.get("a")).toBeUndefined();
  });

  it("repeats a read whose reply was lost, but never a commit", async () => {
    const { relay, address } = await relayed(await postgres.newDatabase());
    const store = await open(address);
    const loseOneReply = () => {
      relay.filter = (data, direction, socket) => {
        if (direction === "request") return data;
        relay.filter = (each) => each;
        socket.destroy();
      };
    };
    loseOneReply();
    await expect(store.commit([row("a")], [["a", undefined]])).rejects.toThrow(UnavailableError);
    loseOneReply();
    expect(await store.get("a")).toEqual(Buffer.from("a"));
  });

  it("sends the gets of one turn as one statement", async () => {
    const { relay, address } = await relayed(await postgres.newDatabase());
    const store = await open(address);
    const rows = many(300, "a");
    await store.commit(rows);
    let sent = "";
    relay.filter = (data, direction) => {
      if (direction === "request") sent += data.toString("latin1");
      return data;
    };
    expect(await Promise.all(rows.map(([key]) => store.get(key)))).toEqual(rows.map(([, value]) => value));
    expect(sent.match(/mfs_get\0\0/g)).toHaveLength(2);
  });

  it("is unavailable while PostgreSQL is down, and carries on after", async () => {
    const url = await postgres.newDatabase();
    const store = await open(url);
    await store.commit([row("a")]);
    await postgres.stop();
    const calls = [store.get("b"), store.scan("a", "z", 1), store.commit([row("b")]), store.verify()];
    await Promise.all(calls.map((call) => expect(call).rejects.toThrow(UnavailableError)));
    await expect(openMetaStore(platform, url)).rejects.toThrow(/ECONNREFUSED.*check that it is running/);
    await postgres.start();
    await store.commit([row("c")], [row("a")]);
    expect(await store.scan("a", "z", 9)).toEqual([row("a"), row("c")]);
  });

  it("gives up on silence, in a statement and in connecting", async () => {
    const { relay, address } = await relayed(await postgres.newDatabase());
    const store = await vi.waitFor(() => open(address, 500), PATIENT_MS);
    relay.filter = () => undefined;
    const calls = [store.commit([row("a")], [["a", undefined]]), store.get("a")];
    await Promise.all(calls.map((call) => expect(call).rejects.toThrow(UnavailableError)));
    relay.filter = (data) => data;
    expect(await vi.waitFor(() => store.get("a"), PATIENT_MS)).toBeUndefined();
  });

  it("reports a lost table as damage, and not as missing rows", async () => {
    const url = await postgres.newDatabase();
    const store = await open(url);
    await postgres.query(url, "DROP TABLE mfs_entries");
    await expect(store.get("a")).rejects.toMatchObject({ code: "EIO" });
    expect(await store.verify()).toEqual([expect.stringContaining("mfs_entries")]);
    await expect(openMetaStore(platform, url)).rejects.toThrow(SetupError);
  });

  it("says what is wrong with a login or a database, without the password", async () => {
    const url = await postgres.newDatabase();
    const { relay, address } = await relayed(url);
    const name = url.split("/").at(-1);
    await postgres.query(url, "CREATE ROLE ann LOGIN PASSWORD 'right-horse'; REVOKE ALL ON SCHEMA public FROM PUBLIC");
    const asAnn = address.replace("mfs@", "ann@");
    const refusal = async (location, password) => {
      vi.stubEnv("PGPASSFILE", "/nonexistent");
      vi.stubEnv("PGPASSWORD", password);
      const error = await openMetaStore(platform, location).catch((each) => each);
      expect(error).toBeInstanceOf(SetupError);
      expect(error.message).not.toMatch(/horse|\n/);
      return error.message;
    };
    expect(await refusal(asAnn, "")).toMatch(/PGPASSWORD/);
    expect(await refusal(asAnn, "wrong-horse")).toMatch(/authentication failed.*PGPASSWORD/);
    expect(await refusal(asAnn, "right-horse")).toMatch(/owner/);
    expect(await refusal(postgres.urlOf("absent"), "")).toMatch(/createdb/);
    await waitFor("the connections to close", () => relay.connections === 0, 30_000);
    await postgres.query(url, `ALTER DATABASE ${name} OWNER TO ann; GRANT ALL ON SCHEMA public TO ann`);
    vi.stubEnv("PGPASSWORD", "right-horse");
    await (await openMetaStore(platform, asAnn)).close();
    await postgres.query(url, `ALTER DATABASE ${name} SET default_transaction_read_only = on`);
    expect(await refusal(url, "")).toMatch(/read-only.*primary/);
  });

  it("takes a copy of SQLite's rows", async () => {
    const source = await DatabaseMetaStore.open(platform.openDatabase(`${temporaryFolder()}/meta.db`));
    const rows = [...many(700, "a"), row("\xff\xff")];
    await source.commit(rows);
    const target = await open(await postgres.newDatabase());
    expect(await copyRows(source, target)).toMatchObject({ rows: 701 });
    expect(await target.scan("", "\xff\xff\xff", 1000)).toEqual(rows);
    await source.close();
  });
});
