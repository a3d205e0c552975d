/** `mfs server` on loopback, on each pair of stores. */
import { randomUUID } from "node:crypto";
import { execa } from "execa";
import { realPlatform } from "../../dist/index.js";
import type { Host } from "../../dist/lab/tc/index.js";
import { invite } from "../../dist/library/serving.js";
import { ROOT_VOLUME } from "../../dist/protocol/ids.js";
import { STAMP_VOLUME } from "../../dist/server/shared-stores.js";
import { openChunkStores } from "../../dist/server/stores/open.js";
import { MFS } from "../machine.js";
import { Daemon } from "../rig/daemon.js";
import { TestPostgres } from "./postgres.js";
import { TestS3 } from "./s3.js";

/** The actions run last first, however a measurement ends. */
export type OnClose = (action: () => unknown) => void;

export interface Running {
  readonly pid: number;
  invite(user: string): Promise<string>;
}

export interface BackEnd {
  readonly name: string;
  readonly description: string;
  start(folder: string, onClose: OnClose): Promise<Running>;
}

const THIS_HOST = { exec: execa } as Pick<Host, "exec">;
const NAMED_BUCKET = process.env.MFS_TEST_S3;

async function serve(
  folder: string,
  onClose: OnClose,
  chunks?: string,
  env?: Record<string, string>,
): Promise<Running> {
  const dataDirectory = `${folder}/server`;
  const parameters = [MFS, "server", "--data", dataDirectory, "--listen", "127.0.0.1:0", "--dashboard", "off"];
  if (chunks !== undefined) {
    const postgres = await TestPostgres.create({ fsync: true });
    onClose(() => postgres.close());
    parameters.push("--meta", await postgres.newDatabase(), "--chunks", chunks);
  }
  const daemon = new Daemon(THIS_HOST, process.execPath, parameters, env);
  onClose(() => daemon.stop("SIGKILL"));
  await daemon.ready(() => daemon.said.includes("listening"));
  return { pid: daemon.pid, invite: (user) => invite(user, { dataDirectory }) };
}

async function serveOnS3(folder: string, onClose: OnClose): Promise<Running> {
  if (!NAMED_BUCKET) {
    const s3 = await TestS3.create();
    onClose(() => s3.close());
    return serve(folder, onClose, s3.newLocation(), s3.env);
  }
  const location = `${NAMED_BUCKET}/bench-${randomUUID()}`;
  const packs = await openChunkStores(realPlatform(), location);
  onClose(async () => {
    await Promise.all([ROOT_VOLUME, STAMP_VOLUME].map((volume) => packs.destroy(volume)));
    await packs.close();
  });
  return serve(folder, onClose, location);
}

export const BACK_ENDS: readonly BackEnd[] = [
  { name: "sqlite", description: "SQLite and a local folder", start: serve },
  {
    name: "folder",
    description: "PostgreSQL with fsync on, and a shared folder on the local disk",
    start: (folder, onClose) => serve(folder, onClose, `${folder}/shared`),
  },
  { name: "s3", description: `PostgreSQL with fsync on, and ${NAMED_BUCKET || "s3rver"}`, start: serveOnS3 },
];
