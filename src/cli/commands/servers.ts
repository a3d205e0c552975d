/** `mfs servers` and `mfs forget`. */
import { formatHostPort, parseInvitation } from "../../protocol/invitation.js";
import { allMounts } from "../locate.js";
import { columns, print, printJson } from "../output.js";
import { allRemembered, forget } from "../remembered.js";

export async function list({ json }: { json?: boolean }): Promise<void> {
  const mounts = allMounts();
  const servers = allRemembered().map(({ name, url, mountPoint, cacheDirectory }) => {
    const { host, port } = parseInvitation(url);
    const isMounted = mounts.some((mount) => mount.cacheDirectory === cacheDirectory);
    return { name, address: formatHostPort(host, port), mountPoint, cacheDirectory, isMounted };
  });
  if (json) return printJson(servers);
  if (servers.length === 0) return print('No server is remembered. "mfs mount URL DIR" remembers one.');
  const rows = servers.map((one) => [one.name, one.address, one.mountPoint, one.isMounted ? "mounted" : "not mounted"]);
  print(...columns(rows));
}

export async function remove(name: string, { json }: { json?: boolean }): Promise<void> {
  const cacheDirectory = forget(name)?.cacheDirectory;
  if (json) printJson({ name, cacheDirectory: cacheDirectory ?? null });
  else print(`Forgot ${name}.${cacheDirectory ? ` Its cache, with anything unsent, stays in ${cacheDirectory}.` : ""}`);
}
