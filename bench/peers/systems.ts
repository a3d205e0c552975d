/** How each file system is served and mounted. MFS always has its defaults, and a peer has what suits the row. */
import { existsSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { execa } from "execa";
import { z } from "zod";
import { versionOf } from "../machine.js";
import { MfsServer } from "../rig/mfs.js";
import { type Mounted, startChores } from "../rig/mounted.js";
import type { Rig } from "../rig/rig.js";
import { until } from "../timing.js";

/** For a slow link, for a fast one, or for seeing a colleague's changes at once. */
export type Tuning = "slow" | "fast" | "fresh";

/** Makes a new client, with an empty cache. */
export type Mounter = (link: string | undefined, tuning: Tuning) => Promise<Mounted>;

export interface System {
  readonly name: string;
  /** Its version and options, or nothing if it is not installed. */
  describe(): Promise<string | undefined>;
  serve(rig: Rig): Promise<Mounter>;
}

type Options = Readonly<Record<Tuning | "always", string>>;

const SSHD = "/usr/sbin/sshd";
const LONG_CACHES = "kernel_cache,dcache_timeout=600,attr_timeout=600,entry_timeout=600,negative_timeout=600";
const SSHFS_OPTIONS: Options = {
  always: "-o max_conns=4,Ciphers=aes128-gcm@openssh.com",
  slow: `-C -o ${LONG_CACHES}`,
  fast: `-o ${LONG_CACHES}`,
  fresh: "-C -o auto_cache,dir_cache=no,attr_timeout=0,entry_timeout=0",
};
const RCLONE_OPTIONS: Options = {
  always: "--sftp-disable-hashcheck --sftp-shell-type none --transfers 8",
  slow: "--vfs-cache-mode full --vfs-write-back 1s --attr-timeout 10m",
  fast: "--vfs-cache-mode full --vfs-write-back 100ms --attr-timeout 10m --sftp-chunk-size 255Ki",
  fresh: "--vfs-cache-mode off --attr-timeout 0s --dir-cache-time 0s",
};
/** On the loopback of its own host. */
const RCLONE_PORT = 5572;
/** rclone queues a file a moment after `close` has returned. */
const RCLONE_QUEUEING_MS = 50;
const rcloneStats = z.object({ diskCache: z.object({ uploadsInProgress: z.number(), uploadsQueued: z.number() }) });

function wordsOf(options: Options, tuning: Tuning): string[] {
  return `${options.always} ${options[tuning]}`.split(" ");
}

async function describePeer(program: string, { always, slow, fast, fresh }: Options): Promise<string | undefined> {
  const version = existsSync(SSHD) ? await versionOf(program) : undefined;
  if (version === undefined) return undefined;
  const openSsh = await versionOf("ssh", "-V");
  return `${version}, OpenSSH ${openSsh}; ${always}; slow links: ${slow}; lan: ${fast}; share and behind: ${fresh}`;
}

/** An SFTP server on the far host, which admits only a key that is made for it. */
async function serveSftp(rig: Rig): Promise<{ data: string; key: string }> {
  const [data, key] = [rig.folder("server"), `${rig.folder("key")}/key`];
  await execa("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", key]);
  mkdirSync("/run/sshd", { recursive: true });
  const settings = {
    ListenAddress: rig.far.address,
    AuthorizedKeysFile: `${key}.pub`,
    AuthenticationMethods: "publickey",
    // Without PAM, an account that has no password counts as locked.
    UsePAM: "yes",
    StrictModes: "no",
    PidFile: "none",
    MaxStartups: "100",
    Subsystem: "sftp internal-sftp",
  };
  const options = Object.entries(settings).flatMap(([name, value]) => ["-o", `${name} ${value}`]);
  const sshd = rig.start(rig.far, SSHD, ["-D", "-e", "-f", "/dev/null", "-h", key, ...options]);
  await sshd.ready(() => rig.far.isListening());
  return { data, key };
}

async function mountPeer(
  rig: Rig,
  link: string | undefined,
  program: string,
  parameters: readonly string[],
): Promise<Omit<Mounted, "commit">> {
  const [host, path] = [await rig.host(link), rig.mountPoint()];
  const daemon = rig.start(host, program, [...parameters, path]);
  const [chores] = await Promise.all([
    startChores(rig, host),
    daemon.ready(() => readFileSync("/proc/self/mountinfo", "utf8").includes(` ${path} `)),
  ]);
  return { path, host, chores, stop: () => daemon.stop() };
}

const mfs: System = {
  name: "mfs",
  describe: async () => "default settings",
  async serve(rig: Rig): Promise<Mounter> {
    const server = await new MfsServer(rig).start();
    return (link) => server.mount(link);
  },
};

const sshfs: System = {
  name: "sshfs",
  describe: () => describePeer("sshfs", SSHFS_OPTIONS),
  async serve(rig: Rig): Promise<Mounter> {
    const { data, key } = await serveSftp(rig);
    const login = `IdentityFile=${key},IdentitiesOnly=yes,IdentityAgent=none,UserKnownHostsFile=${key}.hosts`;
    const parameters = ["-f", "-F", "/dev/null", "-o", `${login},StrictHostKeyChecking=accept-new`];
    return async (link, tuning) => {
      const words = [...parameters, ...wordsOf(SSHFS_OPTIONS, tuning), `root@${rig.far.address}:${data}`];
      // Its `close` waits for the server.
      return { ...(await mountPeer(rig, link, "sshfs", words)), commit: async () => {} };
    };
  },
};

/** rclone queues a changed file only once it has fetched the rest of it. Until then only its cache's notes tell. */
function hasDirtyFile(cache: string): boolean {
  const notes = `${cache}/vfsMeta`;
  if (!existsSync(notes)) return false;
  return readdirSync(notes, { recursive: true, withFileTypes: true })
    .filter((note) => note.isFile())
    .some((note) => readFileSync(`${note.parentPath}/${note.name}`, "utf8").includes('"Dirty": true'));
}

const rclone: System = {
  name: "rclone",
  describe: () => describePeer("rclone", RCLONE_OPTIONS),
  async serve(rig: Rig): Promise<Mounter> {
    const { data, key } = await serveSftp(rig);
    const login = ["--sftp-host", rig.far.address, "--sftp-user", "root", "--sftp-key-file", key];
    const parameters = ["mount", "--config", "/dev/null", ...login, "--rc", "--rc-addr", `127.0.0.1:${RCLONE_PORT}`];
    return async (link, tuning) => {
      const cache = rig.folder("cache");
      const own = ["--cache-dir", cache, ...wordsOf(RCLONE_OPTIONS, tuning)];
      const mounted = await mountPeer(rig, link, "rclone", [...parameters, ...own, `:sftp:${data}`]);
      // Without a cache, its `close` waits for the server.
      if (tuning === "fresh") return { ...mounted, commit: async () => {} };
      const isClean = async (): Promise<boolean> => {
        const { diskCache } = rcloneStats.parse(await mounted.chores.call("post", RCLONE_PORT, "vfs/stats"));
        return diskCache.uploadsInProgress + diskCache.uploadsQueued === 0 && !hasDirtyFile(cache);
      };
      return { ...mounted, commit: () => setTimeout(RCLONE_QUEUEING_MS).then(() => until(isClean)) };
    };
  },
};

export const SYSTEMS: readonly System[] = [mfs, sshfs, rclone];
