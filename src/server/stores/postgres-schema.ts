/**
 * What MFS keeps in a PostgreSQL database: one table, and a function that is a whole guarded commit.
 *
 * Row locks make guards exact. A guarded row is locked for sharing, so that commits under one fence run side by side while
 * whoever changes the fence takes a turn alone. An absent row has nothing to lock, and so gets a placeholder, whose value
 * is NULL and which reads pass over. It stays until that key is written.
 *
 * Row locks are not fair, though: a writer waits for as long as sharers overlap, and a lease could never be renewed or
 * taken under load. Advisory locks do queue in order, but a database has only some thousands. So a commit first takes
 * those for a few of its keys, and correctness does not depend on them.
 */
import { crc32 } from "node:zlib";
import type { Write } from "../../platform/database.js";
import type { Guard } from "./meta-store.js";

export const SCHEMA_VERSION = 2;
/** The first half of each of our advisory locks: "MFS" and a digit. */
const SCHEMA_LOCKS = 0x4d465330;
const KEY_LOCKS = 0x4d465331;
/** A commit queues for its guards if it has at most this many, and likewise for its writes. */
const MAX_QUEUED_KEYS = 24;

const SET_VERSION = `CREATE OR REPLACE FUNCTION mfs_version() RETURNS int LANGUAGE sql AS 'SELECT ${SCHEMA_VERSION}'`;

/**
 * One transaction, which any number of servers may run at once. Version 1 differs only in the name of the commit function. A
 * server of that version cannot read common rows, and the new name keeps one that still runs from holding a volume.
 */
export const CREATE_SCHEMA = `
DO $schema$ BEGIN
  PERFORM pg_advisory_xact_lock(${SCHEMA_LOCKS}, 0);
  IF EXISTS (SELECT FROM pg_proc WHERE proname = 'mfs_version' AND pg_function_is_visible(oid)) THEN
    IF mfs_version() = 1 THEN
      ALTER FUNCTION mfs_commit RENAME TO mfs_commit_2;
      ${SET_VERSION};
    END IF;
    RETURN;
  END IF;
  CREATE TABLE mfs_entries (key bytea PRIMARY KEY, value bytea);
  ${SET_VERSION};
  CREATE FUNCTION mfs_commit_2(
    queues int[], queues_alone boolean[],
    guard_keys bytea[], guard_values bytea[], guards_written boolean[],
    delete_keys bytea[], put_keys bytea[], put_values bytea[]
  ) RETURNS bytea LANGUAGE plpgsql AS $commit$
  DECLARE
    actual bytea;
    placeholders bytea[] := '{}';
  BEGIN
    FOR i IN 1 .. cardinality(queues) LOOP
      IF queues_alone[i] THEN PERFORM pg_advisory_xact_lock(${KEY_LOCKS}, queues[i]);
      ELSE PERFORM pg_advisory_xact_lock_shared(${KEY_LOCKS}, queues[i]);
      END IF;
    END LOOP;
    FOR i IN 1 .. cardinality(guard_keys) LOOP
      LOOP
        IF guards_written[i] THEN SELECT value INTO actual FROM mfs_entries WHERE key = guard_keys[i] FOR UPDATE;
        ELSE SELECT value INTO actual FROM mfs_entries WHERE key = guard_keys[i] FOR SHARE;
        END IF;
        EXIT WHEN FOUND OR guard_values[i] IS NOT NULL;
        INSERT INTO mfs_entries VALUES (guard_keys[i], NULL) ON CONFLICT DO NOTHING;
        IF FOUND THEN placeholders := placeholders || guard_keys[i]; EXIT; END IF;
      END LOOP;
      IF actual IS DISTINCT FROM guard_values[i] THEN
        DELETE FROM mfs_entries WHERE key = ANY (placeholders);
        RETURN guard_keys[i];
      END IF;
    END LOOP;
    IF cardinality(delete_keys) > 0 THEN DELETE FROM mfs_entries WHERE key = ANY (delete_keys); END IF;
    INSERT INTO mfs_entries SELECT * FROM unnest(put_keys, put_values)
      ON CONFLICT (key) DO UPDATE SET value = excluded.value;
    RETURN NULL;
  END $commit$;
END $schema$`;

export const GET = {
  name: "mfs_get",
  text: "SELECT key, value FROM mfs_entries WHERE key = ANY ($1) AND value IS NOT NULL",
};

export const SCAN = {
  name: "mfs_scan",
  text: "SELECT key, value FROM mfs_entries WHERE key >= $1 AND key < $2 AND value IS NOT NULL ORDER BY key LIMIT $3",
};

/** Bytes compare as the code units do, whatever the database's encoding and collation. */
export function encodeKey(key: string): Buffer {
  return Buffer.from(key, "latin1");
}

export function decodeKey(bytes: Buffer): string {
  return bytes.toString("latin1");
}

/**
 * A statement that gives the key of a guard that failed, or NULL. It has its arguments inside it, so that it is a single
 * message. With parameters the transaction would stay open until a later message, which a paused server never sends.
 */
export function commitStatement(writes: readonly Write[], guards: readonly Guard[]): string {
  const values = new Map(writes);
  // Taking locks in one order makes deadlocks rare.
  const written = [...values.keys()].sort();
  const guarded = guards.toSorted(([a], [b]) => Number(a > b) - Number(a < b));
  const guardKeys = guarded.map(([key]) => key);
  const queued = [...new Set([guardKeys, written].filter((keys) => keys.length <= MAX_QUEUED_KEYS).flat())].sort();
  const puts = written.filter((key) => values.get(key));
  const arrays = [
    queued.map((key) => crc32(key) | 0),
    queued.map((key) => values.has(key)),
    guardKeys.map(keyElement),
    guarded.map(([, expected]) => bytesElement(expected)),
    guardKeys.map((key) => values.has(key)),
    written.filter((key) => !values.get(key)).map(keyElement),
    puts.map(keyElement),
    puts.map((key) => bytesElement(values.get(key))),
  ];
  return `SELECT mfs_commit_2(${arrays.map((elements) => `$$\{${elements.join()}}$$`).join()})`;
}

function keyElement(key: string): string {
  return bytesElement(encodeKey(key));
}

function bytesElement(bytes: Buffer | undefined): string {
  return bytes ? `\\\\x${bytes.toString("hex")}` : "NULL";
}
