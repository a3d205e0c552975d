import { existsSync } from "node:fs";
import { DEFAULT_SETTINGS } from "../../cachemgr/settings.js";
import { parseHostPort } from "../../library/addresses.js";
import { didYouMean } from "../../platform/spelling.js";
import { SetupError } from "../../protocol/errors.js";
import { DEFAULT_PORT, formatHostPort, parseInvitation, splitHostPort } from "../../protocol/invitation.js";
import { ask } from "../control/ask.js";
import type { MountStatus } from "../control/messages.js";
import { defaultConfigPath, defaultDataDirectory, stateDirectory } from "../directories.js";
import { type Finding, failureFrom, type Verdict } from "../doctor/finding.js";
import { checkDisk, checkFuse, checkSqlite } from "../doctor/machine.js";
import { checkPath, type Target } from "../doctor/path.js";
import { readSettings } from "../inputs.js";
import { allMounts, canonicalPath } from "../locate.js";
import { type Line, plural, print, printJson } from "../output.js";
import { withProgress } from "../progress.js";
import { allRemembered, rememberedNames, serverNamedBy } from "../remembered.js";
import { describeLink, describeRefusals, isWorking } from "../reports.js";

const SILENCE_MS = 5000;
const SERVER_ROOM = { wantedBytes: 1024 ** 3, advice: "free some space: a full server refuses updates" };
const TONES = { ok: "good", warning: "warning", failure: "bad" } as const;

interface Options {
  readonly cacheDir?: string;
  readonly data?: string;
  readonly json?: boolean;
}

type Server = Target & { readonly cacheDirectory?: string };

function serverOf({ url, name, cacheDirectory }: ReturnType<typeof serverNamedBy>): Server {
  const { host, port, serverKey } = parseInvitation(url);
  return { name: name ?? formatHostPort(host, port), host, port, serverKey, cacheDirectory };
}

/** Nothing is sent to any server but the one that is given, or those that are remembered, and their mounts' others. */
function serversNamedBy(text: string | undefined): Server[] {
  if (text === undefined) return allRemembered().map(serverOf);
  const names = rememberedNames();
  // A slip in a name must not be taken for some host's.
  const isName = names.includes(text) || (!text.includes(":") && didYouMean(text, names) !== "");
  if (isName || text.includes("/")) return [serverOf(serverNamedBy(text))];
  const { host, port = DEFAULT_PORT } = parseHostPort(text);
  if (port === 0) throw new SetupError("no server can be reached on port 0; give the port that it listens on");
  return [{ name: text, host, port }];
}

function checkConfig(): { findings: Finding[]; cacheBytes: number } {
  const config = defaultConfigPath();
  if (config === undefined) return { findings: [], cacheBytes: DEFAULT_SETTINGS.cacheBytes };
  try {
    const { cacheBytes } = readSettings({ config });
    return { findings: [{ check: "config", subject: config, status: "ok", found: "it has no mistake" }], cacheBytes };
  } catch (error) {
    return { findings: [{ check: "config", ...failureFrom(error) }], cacheBytes: DEFAULT_SETTINGS.cacheBytes };
  }
}

function healthOf({ link, refused, conflicts }: MountStatus): Verdict {
  if (refused.length > 0)
    return { status: "warning", found: describeRefusals(refused), advice: 'remove the cause, and run "mfs sync"' };
  if (!isWorking(link))
    return { status: "warning", found: describeLink(link), advice: "work on: the cache keeps your changes until then" };
  if (conflicts.length > 0)
    return { status: "warning", found: plural(conflicts.length, "conflict"), advice: 'see "mfs conflicts"' };
  return { status: "ok", found: describeLink(link) };
}

/** A cache's disk, and its mount if it has one. That mount's servers are added to `others`. */
async function checkCache(cacheDirectory: string, cacheBytes: number, others: Map<string, Server>): Promise<Finding[]> {
  const mount = allMounts().findLast((one) => one.cacheDirectory === cacheDirectory);
  const findings: Finding[] = [];
  let wantedBytes = cacheBytes;
  try {
    const status = mount && (await ask(mount, { command: "status" }, { silenceMs: SILENCE_MS }));
    if (status) {
      wantedBytes = status.cache.limitBytes - status.cache.usedBytes;
      findings.push({ check: "mount", subject: mount.mountPoint, ...healthOf(status) });
      for (const { address } of status.servers) others.set(address, { name: address, ...splitHostPort(address) });
    }
  } catch (error) {
    findings.push({ check: "mount", subject: mount?.mountPoint, ...failureFrom(error) });
  }
  const room = { wantedBytes, advice: "free some space, or mount with a smaller --cache-size" };
  return [{ check: "disk", subject: cacheDirectory, ...checkDisk(cacheDirectory, room) }, ...findings];
}

async function examine(servers: readonly Server[], { cacheDir, data }: Options): Promise<Finding[]> {
  const { findings: config, cacheBytes } = checkConfig();
  const findings: Finding[] = [
    { check: "fuse", ...(await checkFuse()) },
    { check: "sqlite", ...(await checkSqlite()) },
    ...config,
  ];
  const dataDirectory = canonicalPath(data ?? defaultDataDirectory());
  if (data !== undefined || existsSync(dataDirectory))
    findings.push({ check: "disk", subject: dataDirectory, ...checkDisk(dataDirectory, SERVER_ROOM) });
  const caches = cacheDir === undefined ? servers.flatMap(({ cacheDirectory }) => cacheDirectory ?? []) : [cacheDir];
  const others = new Map<string, Server>();
  for (const cache of new Set(caches.length > 0 ? caches : [stateDirectory()]))
    findings.push(...(await checkCache(canonicalPath(cache), cacheBytes, others)));
  for (const { host, port } of servers) others.delete(formatHostPort(host, port));
  const targets = [...servers, ...others.values()];
  if (targets.length === 0) {
    const advice = 'name one, as in "mfs doctor HOST:PORT"';
    findings.push({ check: "udp", status: "skipped", found: "no server is remembered", advice });
  }
  return [...findings, ...(await Promise.all(targets.map(checkPath))).flat()];
}

function describe({ check, subject, status, found, advice }: Finding): Line[] {
  const isNamed = subject === undefined || found.split(" ").includes(subject);
  const text = `${status.padEnd(9)}${check.padEnd(8)}${isNamed ? "" : `${subject}: `}${found}`;
  return [
    status === "skipped" ? text : { text, tone: TONES[status] },
    ...(advice ? [`${" ".repeat(17)}-> ${advice}`] : []),
  ];
}

export async function run(server: string | undefined, options: Options): Promise<void> {
  const servers = serversNamedBy(server);
  const findings = await withProgress((show) => {
    show("checking");
    return examine(servers, options);
  });
  if (options.json) printJson(findings);
  else print(...findings.flatMap(describe));
  const failures = findings.filter(({ status }) => status === "failure").length;
  if (failures > 0) throw new SetupError(`${plural(failures, "check")} failed; follow the advice, and run this again`);
}
